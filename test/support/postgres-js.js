import { importIntegration } from '../integration/index.js';
import { afterTest } from './clean-up.js';

/** The packages in test/integration. */
export const POSTGRES_JS = { 'postgres.js 4': 'postgres', 'postgres.js 3': 'postgres3' };

export async function postgresJsOn(library, url, options) {
  const { default: postgres } = await importIntegration(library);
  const sql = postgres(url, { onnotice: () => undefined, ...options });
  afterTest(() => sql.end({ timeout: 1 }));
  return sql;
}
