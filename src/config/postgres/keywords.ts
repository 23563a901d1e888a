// https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-PARAMKEYWORDS

/** Each of libpq's keywords, with the variable that stands in for it. */
export const VARIABLES = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  passfile: "PGPASSFILE",
  require_auth: "PGREQUIREAUTH",
  channel_binding: "PGCHANNELBINDING",
  connect_timeout: "PGCONNECT_TIMEOUT",
  // A shell's PGCLIENTENCODING describes its terminal.
  client_encoding: null,
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  fallback_application_name: null,
  keepalives: null,
  keepalives_idle: null,
  keepalives_interval: null,
  keepalives_count: null,
  tcp_user_timeout: null,
  replication: null,
  gssencmode: "PGGSSENCMODE",
  sslmode: "PGSSLMODE",
  requiressl: "PGREQUIRESSL",
  sslnegotiation: "PGSSLNEGOTIATION",
  sslcompression: "PGSSLCOMPRESSION",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslkeylogfile: null,
  sslpassword: null,
  sslcertmode: "PGSSLCERTMODE",
  sslrootcert: "PGSSLROOTCERT",
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  sslsni: "PGSSLSNI",
  requirepeer: "PGREQUIREPEER",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  min_protocol_version: "PGMINPROTOCOLVERSION",
  max_protocol_version: "PGMAXPROTOCOLVERSION",
  krbsrvname: "PGKRBSRVNAME",
  gsslib: "PGGSSLIB",
  gssdelegation: "PGGSSDELEGATION",
  scram_client_key: null,
  scram_server_key: null,
  service: "PGSERVICE",
  target_session_attrs: "PGTARGETSESSIONATTRS",
  load_balance_hosts: "PGLOADBALANCEHOSTS",
  oauth_issuer: null,
  oauth_client_id: null,
  oauth_client_secret: null,
  oauth_scope: null,
} as const;

export type Keyword = keyof typeof VARIABLES;
export type Keywords = Partial<Record<Keyword, string>>;

export function isKeyword(name: string): name is Keyword {
  return Object.hasOwn(VARIABLES, name);
}

const NO_OAUTH = { because: "OAuth logins are not; use a password or a client certificate" };
const NO_SCRAM_KEYS = { because: "SCRAM keys are not; give the password" };

/** What is refused, apart from the values that ask for nothing. */
export const UNSUPPORTED: Partial<Record<Keyword, { except?: RegExp; because: string }>> = {
  client_encoding: { except: /^(utf-?8|unicode|auto)$/i, because: "soapcache always speaks UTF8" },
  replication: { except: /^(0|off|no|false)$/i, because: "soapcache needs an ordinary session" },
  gssencmode: { except: /^(disable|prefer)$/, because: "GSSAPI is not; use sslmode" },
  sslcertmode: { except: /^(disable|allow)$/, because: "Node does not tell whether a certificate was asked for" },
  sslkeylogfile: { because: "use Node's --tls-keylog" },
  requirepeer: { because: "Node does not tell who owns a socket" },
  min_protocol_version: { except: /^3\.0$/, because: "soapcache speaks version 3.0" },
  scram_client_key: NO_SCRAM_KEYS,
  scram_server_key: NO_SCRAM_KEYS,
  oauth_issuer: NO_OAUTH,
  oauth_client_id: NO_OAUTH,
  oauth_client_secret: NO_OAUTH,
  oauth_scope: NO_OAUTH,
};

/** libpq takes these and does nothing where a socket lacks the option, as Node's do. */
export const WITHOUT_SOCKET_OPTION: readonly Keyword[] = [
  "keepalives_interval",
  "keepalives_count",
  "tcp_user_timeout",
];
