-- The query directory: where an entry that can answer narrower queries is found. See src/containment/listings.ts.
create table soapcache_private.listings (
  bucket bigint not null,
  bound float8 not null,
  id bytea not null,
  primary key (bucket, bound, id)
);

create function soapcache_private.listings_in(meta jsonb) returns table (bucket bigint, bound float8)
language sql immutable rows 2 as $$
  select ('x' || l.bucket)::bit(48)::bigint, l.bound from jsonb_to_recordset(meta -> 'listings') l (bucket text, bound float8)
$$;

create function soapcache_private.keep_listings() returns trigger language plpgsql as $$
begin
  delete from soapcache_private.listings l using soapcache_private.listings_in(old.meta) gone
  where (l.bucket, l.bound, l.id) = (gone.bucket, gone.bound, old.id);
  insert into soapcache_private.listings select bucket, bound, new.id from soapcache_private.listings_in(new.meta)
  on conflict do nothing;
  return null;
end
$$;

create trigger list after insert or update on soapcache_private.entries
for each row when (new.reach = 'broad') execute function soapcache_private.keep_listings();
create trigger unlist after delete on soapcache_private.entries
for each row when (old.reach = 'broad') execute function soapcache_private.keep_listings();
