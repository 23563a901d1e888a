import { json, type Sql } from "./database.js";

/** The last good copy of each service's WSDL and imports, so that clients can start while the provider is down. */
export class WsdlTable {
  constructor(private readonly sql: Sql) {}

  async find(service: string, source: string): Promise<unknown> {
    const [row] = await this.sql`
      select documents from soapcache_private.wsdls where service = ${service} and source = ${source}`;
    return row?.documents;
  }

  async save(service: string, source: string, documents: unknown): Promise<void> {
    await this.sql`
      insert into soapcache_private.wsdls values (${service}, ${source}, ${json(documents)}::text::jsonb)
      on conflict (service, source) do update set documents = excluded.documents, fetched_at = now()`;
  }
}
