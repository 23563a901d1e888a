-- The tables of soapcache/provider, in the provider's own database. Safe to run again.

select pg_advisory_xact_lock(hashtext('soapcache'), 2);
create schema if not exists soapcache_provider;

create table if not exists soapcache_provider.subscriptions (
  -- A digest of the subscriber and the keys.
  id text primary key,
  operation text not null,
  -- A digest of the message key that a change must name.
  bucket_digest text not null,
  expires timestamptz not null,
  subscription jsonb not null
);
create index if not exists subscriptions_by_key on soapcache_provider.subscriptions (operation, bucket_digest);

create table if not exists soapcache_provider.notices (
  id bigint generated always as identity primary key,
  expires timestamptz not null,
  subscription jsonb not null,
  due_at timestamptz not null,
  attempts integer not null default 0
);
create index if not exists notices_by_due_at on soapcache_provider.notices (due_at);
