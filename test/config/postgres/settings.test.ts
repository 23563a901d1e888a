import { expect, test } from "vitest";
import { redactUrl } from "../../../src/base/errors.js";
import { readConnectionSettings } from "../../../src/config/postgres/settings.js";
import { readRedisSettings } from "../../../src/config/redis.js";

// test/setups/psql.slow.ts compares the rest with psql.

const read = (text, env) => readConnectionSettings(text, { HOME: "/nonexistent", ...env });

test.for([
  ["POSTGRES://ann:p@ss#1%@db/app", { user: "ann", password: "p@ss#1%", database: "app" }],
  ["postgres://db?user=ann@corp", { user: "ann@corp", hosts: [{ name: "db" }] }],
  ["postgres:///app?host=a:1,[::1]:2", { hosts: [{ port: 1 }, { name: "::1", port: 2 }] }],
  ["postgres://db/app?ssl=true", { tls: { mode: "verify-full" } }],
  ["postgres://db/app?ssl=require", { tls: { mode: "require" } }],
  ["postgres://db/app?ssl=false", { tls: { mode: "disable" } }],
  ["postgres://db/app?sslrootcert=ca.crt", { tls: { mode: "require" } }],
  ["postgres://db/app?sslrootcert=system&sslmode=require", { tls: { mode: "verify-full" } }],
  ["postgres://db/app?options=-c+work_mem%3D7MB", { options: "-c work_mem=7MB" }],
  ["postgres://db/app?search_path=a,+b", { options: "-c search_path=a,\\ b" }],
  ["postgres://db/app?prepare=false&idle_timeout=20", { options: "", pool: { prepare: false, idle_timeout: 20 } }],
  ["postgres://db/app?max=9&keep_alive=5", { keepAliveSeconds: 5, warnings: [expect.stringContaining("max")] }],
])("%s means what it did in version 0.1.0", ([url, meaning]) => {
  expect(read(url)).toMatchObject(meaning);
});

test.for([
  ["postgres://db?gssencmode=require", "gssencmode=require is not supported"],
  ["postgres://db?requirepeer=postgres", "requirepeer is not supported"],
  ["postgres://db?client_encoding=LATIN1", "client_encoding=LATIN1 is not supported"],
  ["postgres://db?oauth_client_secret=hunter2", "oauth_client_secret is not supported"],
  ["postgres://db?sslnegotiation=direct", "needs sslmode=require"],
  ["postgres://db?require_auth=md5,!none", "require_auth must list"],
  ["host=db sslmod=require", 'did you mean "sslmode"'],
  ["host=db password=my hunter2", "what follows password"],
  ["host=db password=my hunter2=x", "what follows password"],
  ["postgres://ann:hunter2/x@db/app", "%2F"],
  ["postgres://db?password=x&hunter2", "%26"],
  ["mysql://ann:hunter2@db", "postgres://"],
])("%s is refused by name, and its password is not quoted", ([text, cause]) => {
  expect(() => read(text)).toThrow(cause);
  expect(() => read(text)).not.toThrow("hunter2");
});

test.for([
  ["host=db password='a\\' host=b' port=1 sslpassword=c", "host=db port=1"],
  ["postgres://ann:a@b@db:1/app?sslmode=require", "postgres://db:1/app"],
  ["postgres://ann:a/b?c=d@db/app", "postgres://db/app"],
  ["postgres://db:1/app?password=a@b", "postgres://db:1/app"],
  ["redis://:a@one:1,two:2?sentinelPassword=b@c", "redis://one:1,two:2"],
])("%s is shown as %s", ([text, shown]) => {
  expect(redactUrl(text)).toBe(shown);
});

test("a Redis URL gives its hosts, login, master and database", () => {
  expect(readRedisSettings("rediss+sentinel://ann:p%40ss@a,[::1]:7/queue/2?family=6")).toEqual({
    addresses: [
      { host: "a", port: 26_379 },
      { host: "::1", port: 7 },
    ],
    login: { username: "ann", password: "p@ss" },
    master: "queue",
    db: 2,
    tls: {},
    others: { family: "6" },
  });
  expect(readRedisSettings("redis://a?password=x&db=3")).toMatchObject({ login: { password: "x" }, db: 3 });
  expect(() => readRedisSettings("redis://a?ca=ca.crt")).toThrow("ca needs a URL that starts with rediss://");
});

test.for([
  ["redis://:/hunter2@a", "%2F"],
  ["redis://:12?hunter2@a", "%3F"],
  ["redis://ann:#hunter2@a", "%23"],
  ["redis://:p@ss/hunter2@a", "%2F"],
  ["redis://:hunter2@a?keyPrefix=app", "keyPrefix is not supported"],
])("%s is refused, and its password is not quoted", ([url, cause]) => {
  expect(() => readRedisSettings(url)).toThrow(cause);
  expect(() => readRedisSettings(url)).not.toThrow("hunter2");
});

test("each TLS file that does not exist gets a warning", () => {
  const { warnings } = read("host=db sslrootcert=system sslcert=/absent.crt sslcrl=/absent.crl");
  expect(warnings).toEqual([expect.stringContaining("sslcert names"), expect.stringContaining("sslcrl names")]);
});
