-- The tables. They are private: the views and functions in schema soapcache are the public API.

create schema if not exists soapcache;

-- One row.
create table soapcache_private.state (
  only_row boolean primary key default true check (only_row),
  -- Tells this cache from others that share a Redis.
  cache_id uuid not null default gen_random_uuid(),
  -- The number of the last invalidation. Numbers are given out under the write lock, so they commit in order.
  epoch bigint not null default 0,
  pruned_epoch bigint not null default 0,
  rules_version bigint not null default 0,
  entry_count bigint not null default 0,
  entry_bytes bigint not null default 0
);
insert into soapcache_private.state default values;

create table soapcache_private.entries (
  -- A digest of service, service key, message key and variant, which may be too long for an index.
  id bytea primary key,
  service text not null,
  operation text not null,
  service_key text not null,
  message_key text not null,
  variant text not null,
  -- Which invalidations of other message keys reach this entry: see covers().
  reach text not null check (reach in ('named', 'unnamed', 'broad')),
  -- The tables and columns behind the reply.
  reads text[],
  requested_at timestamptz not null,
  stored_at timestamptz not null,
  expires_at timestamptz not null,
  stale_until timestamptz not null,
  meta jsonb not null,
  body bytea not null,
  -- The body as text, where its bytes are not UTF-8.
  body_text text
);
create index entries_in_order on soapcache_private.entries (service, left(message_key, 200));
create index entries_by_message_key on soapcache_private.entries using hash (message_key);
create index entries_without_name on soapcache_private.entries (service, left(service_key, 200)) where reach <> 'named';
create index entries_by_reads on soapcache_private.entries using gin (reads) where reads is not null;
create index entries_by_stale_until on soapcache_private.entries (stale_until);

-- Apart from the entries, so that counting hits and choosing victims never touch a reply.
create table soapcache_private.usage (
  id bytea primary key,
  bytes integer not null,
  hits bigint not null default 0,
  last_used_at timestamptz not null
) with (fillfactor = 80);

create table soapcache_private.history (
  id bytea not null,
  valid_from timestamptz not null,
  valid_to timestamptz,
  end_reason text check (end_reason in ('replaced', 'invalidated', 'expired', 'evicted')),
  first_seen_at timestamptz not null,
  last_seen_at timestamptz not null,
  service text not null,
  operation text not null,
  service_key text not null,
  message_key text not null,
  variant text not null,
  reach text not null,
  -- A digest of the reply without its per-call headers.
  content text not null,
  body bytea not null,
  body_text text,
  primary key (id, valid_from),
  check ((valid_to is null) = (end_reason is null) and (valid_to is null or valid_to > valid_from))
);
-- A hash index takes a key of any length, and serves a plain "message_key = ..." on the views.
create index history_by_message_key on soapcache_private.history using hash (message_key);
create index history_by_valid_to on soapcache_private.history (valid_to) where valid_to is not null;

-- The log that gateways follow. A null part matches anything.
create table soapcache_private.invalidations (
  epoch bigint primary key,
  id uuid not null unique,
  at timestamptz not null,
  service text,
  operation text,
  service_key text,
  message_key text,
  labels text[],
  erase boolean not null,
  check (service is not null or labels is not null)
);

-- What gateways have learnt from providers' replies, by the operation's expanded name.
create table soapcache_private.learnt_rules (
  service text not null,
  operation text not null,
  rule jsonb not null,
  updated_at timestamptz not null default now(),
  primary key (service, operation)
);

-- The operator's expressions, copied from the config for the views. The pattern '' stands for the service itself.
create table soapcache_private.configured_rules (
  service text not null,
  pattern text not null,
  expression text,
  ttl_ms double precision,
  provider_rules boolean not null,
  updated_at timestamptz not null default now(),
  primary key (service, pattern)
);

create table soapcache_private.calls (
  minute timestamptz not null,
  service text not null,
  operation text not null,
  outcome text not null,
  detail text not null,
  calls bigint not null,
  provider_calls bigint not null,
  provider_ms double precision not null,
  primary key (minute, service, operation, outcome, detail)
);

-- Reports of hits and calls that were added already, so that a redelivered job counts once.
create table soapcache_private.counted_reports (
  id uuid primary key,
  at timestamptz not null default now()
);
create index on soapcache_private.counted_reports (at);

-- Records that PostgreSQL refused.
create table soapcache_private.set_aside (
  id bigint generated always as identity primary key,
  at timestamptz not null default now(),
  error text not null,
  record text not null
);

create table soapcache_private.manager_settings (
  name text primary key,
  value text not null
);

-- Periodic work is claimed with one conditional update, so there is no leader.
create table soapcache_private.chores (
  name text primary key,
  last_run_at timestamptz not null
);

-- Requests that the manager may repeat before their entries expire.
create table soapcache_private.refreshes (
  id bytea primary key,
  service text not null,
  due_at timestamptz not null,
  request jsonb not null
);
create index on soapcache_private.refreshes (service, due_at);

create table soapcache_private.wsdls (
  service text not null,
  source text not null,
  documents jsonb not null,
  fetched_at timestamptz not null default now(),
  primary key (service, source)
);

-- Compressing replies is much of a batch's work, and lz4 is the quicker way where the server has it.
do $$
begin
  alter table soapcache_private.entries alter body set compression lz4;
  alter table soapcache_private.history alter body set compression lz4;
exception when feature_not_supported then null;
end
$$;
