import { execFile } from "node:child_process";
import { copyFileSync, mkdirSync, readFileSync } from "node:fs";
import net from "node:net";
import tls from "node:tls";
import pg from "pg";
import { afterAll, afterEach, beforeAll, expect, test, vi } from "vitest";
import { pgConfig } from "../../src/storage/database/connect/drivers.js";
import { createPool } from "../../src/storage/database/database.js";
import { freePort, listen } from "../support/http.js";
import { Machine } from "./support/machine.js";
import { BIN, startPrimary, startStandby } from "./support/postgres.js";

const REFUSED = "refused";
const AT = "127.0.0.1:<primary>";
const URL = `postgres://ann:secret@${AT}/app`;
const NAMED = "postgres://ann:secret@localhost:<primary>/app";
const WORDS = "host=127.0.0.1 port=<primary> dbname=app";
const BOTH = "postgres://ann:secret@127.0.0.1:<standby>,127.0.0.1:<primary>/app";

/** The settings, part of what psql makes of them, and the environment. The server's certificate is for `localhost`. */
const CASES = [
  [URL, { user: "ann", db: "app", tls: "TLSv1.3" }],
  [`postgresql://ann:secret@${AT}`, { db: "ann" }],
  [`postgres://odd%20name:p%40ss%2F%3A%27%20%5C+@${AT}/app`, { user: "odd name" }],
  [`postgres://${AT}/app?user=odd%20name&password=p@ss/:'%20\\+`, { user: "odd name" }],
  ["postgres:///?host=127.0.0.1&port=<primary>&user=ann&password=secret&dbname=app", { db: "app" }],
  [`postgres://ann:secret@127.0.0.1:<closed>/ann?port=<primary>&dbname=app`, { db: "app" }],
  [`postgres://asker:wh?y=so@${AT}/app?sslmode=disable`, { user: "asker", tls: null }],
  [`postgres://ann:wrong@${AT}/app`, REFUSED],
  [`postgres://ann:secret@${AT}/absent`, REFUSED],
  [`${URL}?sslmod=require`, REFUSED],
  [`${URL}?sslmode`, REFUSED],
  [`${WORDS} user=ann password=secret`, { user: "ann" }],
  [`${WORDS} user = 'odd name'  password='p@ss/:\\' \\\\+'`, { user: "odd name" }],
  [`${WORDS} user=ann password='secret`, REFUSED],
  [`${WORDS} user=ann password=secret colour=red`, REFUSED],
  ["host=<dir> port=<primary> user=ann dbname=app sslmode=require", { isSocket: true, tls: null }],
  ["postgres://ann@<encodedDir>:<primary>/app", { isSocket: true }],
  ["postgres://ann@:<primary>/app?host=<dir>", { isSocket: true }],

  [
    "postgres://",
    { db: "app" },
    { PGHOST: "127.0.0.1", PGPORT: "<primary>", PGUSER: "ann", PGPASSWORD: "secret", PGDATABASE: "app" },
  ],
  [URL, { user: "ann", db: "app" }, { PGPORT: "<closed>", PGUSER: "other", PGPASSWORD: "wrong", PGDATABASE: "ann" }],
  [`${WORDS} user=ann`, REFUSED],
  [`${WORDS} user=ann`, { user: "ann" }, { HOME: "<dir>/home" }],
  [`${WORDS} user='odd name' passfile=<dir>/passwords`, { user: "odd name" }],
  [`${WORDS} user=ann`, { user: "ann" }, { PGPASSFILE: "<dir>/passwords" }],
  [`${WORDS} user=ann`, REFUSED, { PGPASSFILE: "<dir>/open-passwords" }],
  [`${WORDS} user=ann`, REFUSED, { PGPASSFILE: "<dir>/passwords", PGPASSWORD: "wrong" }],
  ["service=cache", { db: "app", tls: null }, { PGSERVICEFILE: "<dir>/services", PGDATABASE: "ann" }],
  ["postgres:///ann?service=cache", { db: "ann" }, { PGSERVICEFILE: "<dir>/services" }],
  ["postgres://", { db: "app" }, { PGSERVICE: "cache", PGSYSCONFDIR: "<dir>/home" }],
  [`${URL}?service=absent`, REFUSED, { PGSERVICEFILE: "<dir>/services" }],

  [`postgres://ann:secret@127.0.0.1:<closed>,${AT}/app`, { isStandby: false }],
  [`postgres://ann:secret@127.0.0.1:<silent>,${AT}/app?connect_timeout=2`, { isStandby: false }],
  ["host=127.0.0.1,localhost port=<primary> user=ann password=secret", { db: "ann" }],
  ["host=127.0.0.1,127.0.0.1,127.0.0.1 port=<primary>,<standby> user=ann password=secret", REFUSED],
  [`${BOTH}?target_session_attrs=read-write`, { isStandby: false }],
  [BOTH, { isStandby: false }, { PGTARGETSESSIONATTRS: "primary" }],
  [BOTH, { isStandby: true }, { PGTARGETSESSIONATTRS: "any" }],
  [`${BOTH}?target_session_attrs=read-only`, { isStandby: true }],
  [`postgres://ann:secret@${AT},127.0.0.1:<standby>/app?target_session_attrs=prefer-standby`, { isStandby: true }],
  [`${URL}?target_session_attrs=prefer-standby`, { isStandby: false }],
  [`${URL}?target_session_attrs=standby`, REFUSED],
  [`${URL}?target_session_attrs=master`, REFUSED],

  [`${URL}?sslmode=disable`, { tls: null }],
  [`${URL}?sslmode=allow`, { tls: null }],
  [`${URL}?sslmode=prefer`, { tls: "TLSv1.3" }],
  [`${URL}?sslmode=required`, REFUSED],
  [URL, { tls: null }, { PGSSLMODE: "disable" }],
  [`${URL}?sslmode=require`, { tls: "TLSv1.3" }, { PGSSLMODE: "disable" }],
  [`postgres://tls_only:secret@${AT}/app`, { tls: "TLSv1.3" }],
  [`postgres://tls_only:secret@${AT}/app?sslmode=allow`, { tls: "TLSv1.3" }],
  [`postgres://tls_only:secret@${AT}/app?sslmode=disable`, REFUSED],
  [`postgres://plain_only:secret@${AT}/app`, { tls: null }],
  [`postgres://plain_only:secret@${AT}/app?requiressl=1`, REFUSED],
  ["postgres://ann:secret@127.0.0.1:<standby>/app?sslmode=prefer", { tls: null, isStandby: true }],
  ["postgres://ann:secret@127.0.0.1:<standby>/app?sslmode=require", REFUSED],
  [`${URL}?sslmode=require&sslrootcert=<dir>/stranger.crt`, REFUSED],
  [`${URL}?sslmode=require&sslrootcert=<dir>/absent.crt`, { tls: "TLSv1.3" }],
  [`${URL}?sslmode=prefer&sslrootcert=<dir>/stranger.crt`, { tls: null }],
  [`${URL}?sslmode=verify-ca&sslrootcert=<dir>/authority.crt`, { tls: "TLSv1.3" }],
  [`${URL}?sslmode=verify-ca&sslrootcert=<dir>/absent.crt`, REFUSED],
  [`${URL}?sslmode=verify-full&sslrootcert=<dir>/authority.crt`, REFUSED],
  [`${NAMED}?sslmode=verify-full`, REFUSED],
  [`${NAMED}?sslmode=verify-full`, { tls: "TLSv1.3" }, { HOME: "<dir>/home" }],
  [NAMED, { tls: "TLSv1.3" }, { PGSSLMODE: "verify-full", PGSSLROOTCERT: "<dir>/authority.crt" }],
  [NAMED, REFUSED, { PGSSLMODE: "verify-full", PGSSLROOTCERT: "<dir>/stranger.crt" }],
  [`${NAMED}?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=<dir>/authority.crt`, { tls: "TLSv1.3" }],
  [`${NAMED}?sslmode=verify-full&sslrootcert=<dir>/authority.crt&sslcrl=<dir>/revoked.crl`, REFUSED],
  [`${URL}?ssl_max_protocol_version=TLSv1.2`, { tls: "TLSv1.2" }],
  [`${WORDS} user=holder sslcert=<dir>/holder.crt sslkey=<dir>/holder.key`, { client: "/CN=holder" }],
  [`${WORDS} user=holder sslcert=<dir>/holder.crt sslkey=<dir>/locked.key sslpassword=open`, { client: "/CN=holder" }],
  [`${WORDS} user=holder`, { client: "/CN=holder" }, { PGSSLCERT: "<dir>/holder.crt", PGSSLKEY: "<dir>/holder.key" }],
  [`${WORDS} user=holder`, REFUSED],
  [`${URL}?channel_binding=require`, { tls: "TLSv1.3" }],
  [`${URL}?channel_binding=require&sslmode=disable`, REFUSED],
  [`postgres://clear:secret@${AT}/app`, { user: "clear" }],
  [`postgres://clear:secret@${AT}/app?channel_binding=require`, REFUSED],
  [`postgres://hashed:secret@${AT}/app`, { user: "hashed" }],
  [`postgres://kerberos@${AT}/app`, REFUSED],
  [`${URL}?gssencmode=require`, REFUSED],

  [`${URL}?options=-c%20search_path%3Da,b%20--work-mem%3D7MB`, { path: "a,b", memory: "7MB" }],
  [`${WORDS} user=ann password=secret options='-c search_path=a,\\\\ b'`, { path: "a, b" }],
  [URL, { memory: "9MB" }, { PGOPTIONS: "-c work_mem=9MB" }],
  [`${URL}?options=-c%20colour%3Dred`, REFUSED],
  [`${URL}?application_name=a+b%20c`, { name: "a+b c" }],
  [
    `${URL}?keepalives=1&keepalives_idle=30&keepalives_interval=10&keepalives_count=3&tcp_user_timeout=9000`,
    { db: "app" },
  ],
  [`${URL}?keepalives=0&gssencmode=disable&sslcompression=0&sslsni=0&client_encoding=UTF8`, { db: "app" }],
  [`${URL}?tcp_user_timeout=1800000&connect_timeout=9999999`, { db: "app" }],
  [`${URL}?keepalives=yes`, REFUSED],
  [`${URL}?connect_timeout=soon`, REFUSED],
];

const RULES = `local all all trust
hostssl all holder 127.0.0.1/32 cert
hostnossl all tls_only,holder 127.0.0.1/32 reject
hostssl all plain_only 127.0.0.1/32 reject
host all clear 127.0.0.1/32 password
host all hashed 127.0.0.1/32 md5
host all kerberos 127.0.0.1/32 gss
host all all 127.0.0.1/32 scram-sha-256
`;
const SESSION = `select json_build_object('user', current_user, 'db', current_database(), 'tls', version,
  'client', client_dn, 'isSocket', inet_client_addr() is null, 'isStandby', pg_is_in_recovery(),
  'path', current_setting('search_path'), 'memory', current_setting('work_mem'), 'name', current_setting('application_name')
  ) as session from pg_stat_ssl where pid = pg_backend_pid()`;

const machine = new Machine();
const silent = net.createServer((socket) => socket.resume().on("error", () => undefined));
const places = { dir: machine.dir, encodedDir: encodeURIComponent(machine.dir) };
const fill = (text) => text.replace(/<(\w+)>/g, (_all, name) => places[name]);

async function makeCertificates() {
  await machine.certificate("authority");
  await machine.certificate("stranger");
  await machine.certificate("server", { issuer: "authority", names: "DNS:localhost" });
  await machine.certificate("holder", { issuer: "authority" });
  const openssl = (words) => machine.run("openssl", ...words.split(" "));
  await openssl("pkey -in holder.key -aes128 -passout pass:open -out locked.key");
  machine.write("index", "");
  machine.write("ca.cnf", "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n");
  const asAuthority = "ca -config ca.cnf -cert authority.crt -keyfile authority.key";
  await openssl(`${asAuthority} -revoke server.crt`);
  await openssl(`${asAuthority} -gencrl -out revoked.crl`);
}

function writeUserFiles() {
  const passwords = fill(`# a comment
127.0.0.1:<closed>:*:ann:wrong
*:*:app:odd name:p@ss/\\:' \\\\+
127.0.0.1:<primary>:*:ann:secret\r
*:*:*:*:wrong
`);
  const services = fill("[other]\nport=<closed>\n\n[cache]\n# a comment\nhost=127.0.0.1\nport=<primary>\n");
  mkdirSync(machine.path("home/.postgresql"), { recursive: true });
  copyFileSync(machine.path("authority.crt"), machine.path("home/.postgresql/root.crt"));
  for (const name of ["passwords", "home/.pgpass"]) machine.write(name, passwords);
  machine.write("open-passwords", passwords, 0o644);
  for (const name of ["services", "home/pg_service.conf"]) {
    machine.write(name, `${services}user=ann\npassword=secret\ndbname=app\nsslmode=disable\n`);
  }
}

beforeAll(async () => {
  await makeCertificates();
  const files = { ssl_cert_file: "../server.crt", ssl_key_file: "../server.key", ssl_ca_file: "../authority.crt" };
  const primary = await startPrimary(machine, { rules: RULES, settings: { ssl: "on", ...files } });
  await primary.run(
    ...["ann", "tls_only", "plain_only", "holder", "clear"].map((name) => `create user ${name} password 'secret'`),
    `create user "odd name" password 'p@ss/:'' \\+'`,
    "create user asker password 'wh?y=so'",
    "set password_encryption = md5; create user hashed password 'secret'",
    "create database app",
    "create database ann",
  );
  const standby = await startStandby(machine, primary);
  Object.assign(places, { primary: primary.port, standby: standby.port, silent: await listen(silent) });
  places.closed = await freePort();
  writeUserFiles();
});
afterEach(() => vi.unstubAllEnvs());
afterAll(() => machine.stop().then(() => void silent.close()));

function withPsql(settings, env) {
  return new Promise((resolve) => {
    // It runs as the owner of the keys, whose files it would otherwise refuse.
    const options = { ...machine.options, env };
    execFile(`${BIN}/psql`, ["-XAtw", "-c", SESSION, settings], options, (error, out) =>
      resolve(error ? REFUSED : JSON.parse(out)),
    );
  });
}

async function withPostgres(settings) {
  const sql = createPool(settings, "test", { max: 1 });
  const [{ session }] = await sql.unsafe(SESSION).finally(() => sql.end({ timeout: 0 }));
  return session;
}

async function withPg(settings) {
  const pool = new pg.Pool(pgConfig(settings, "test"));
  return (await pool.query(SESSION).finally(() => pool.end())).rows[0].session;
}

const titled = CASES.map(([settings, expected, env = {}]) => {
  const title = [...Object.entries(env).map((pair) => pair.join("=")), settings].join(" ");
  return [title, { settings, expected, env }];
});

test.for(titled)("both drivers do as psql with %s", async ([, { settings, expected, env }]) => {
  const all = { HOME: "<dir>", PGSYSCONFDIR: "<dir>", PGAPPNAME: "tool", ...env };
  const filled = Object.fromEntries(Object.entries(all).map(([name, value]) => [name, fill(value)]));
  for (const name of Object.keys(process.env)) if (name.startsWith("PG")) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries(filled)) vi.stubEnv(name, value);

  const outcomeOf = (connect) => connect(fill(settings)).catch(() => REFUSED);
  const [psql, ofPostgres, ofPg] = await Promise.all([
    withPsql(fill(settings), filled),
    outcomeOf(withPostgres),
    outcomeOf(withPg),
  ]);
  expect(psql).toEqual(expected === REFUSED ? REFUSED : expect.objectContaining(expected));
  expect(ofPostgres).toEqual(psql);
  // pg carries the queue, which goes nowhere but to the primary.
  expect(ofPg.isStandby).not.toBe(true);
  if (!psql.isStandby) expect(ofPg).toEqual(psql);
});

test("sslnegotiation=direct opens with TLS, and sends the host's name unless sslsni=0", async () => {
  const greetings = [];
  const [cert, key] = ["server.crt", "server.key"].map((name) => readFileSync(machine.path(name)));
  const front = tls.createServer({ cert, key, ALPNProtocols: ["postgresql"] }, (near) => {
    greetings.push([near.servername, near.alpnProtocol]);
    const far = net.connect(places.primary, "127.0.0.1").on("error", () => near.destroy());
    near.on("error", () => far.destroy());
    near.pipe(far).pipe(near);
  });
  const url = `postgres://clear:secret@localhost:${await listen(front)}/app?sslnegotiation=direct&sslmode=verify-full`;
  const trusting = `${url}&sslrootcert=${machine.path("authority.crt")}`;
  expect(await withPg(trusting)).toMatchObject({ user: "clear" });
  expect(await withPostgres(`${trusting}&sslsni=0`)).toMatchObject({ user: "clear" });
  front.close();
  expect(greetings).toEqual([
    ["localhost", "postgresql"],
    [false, "postgresql"],
  ]);
});
