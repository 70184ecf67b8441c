import { watchPostgres } from 'keepfresh/postgres';
import { describePostgres, newDatabase, poolOn, separatePg } from '../../support/postgres.js';
import { numbered, POOL_SIZE, SQL_SET_UP, sqlQueries, sqlTransaction } from '../blog-queries.js';

const queryOn = (client) => async (text, values) => (await client.query(numbered(text), values)).rows;

async function create() {
  const { url } = await newDatabase(SQL_SET_UP.join(';'));
  return function open() {
    const pg = separatePg();
    const pool = poolOn(url, { max: POOL_SIZE, Client: pg.Client }, pg);
    return {
      ...sqlQueries(queryOn(pool)),
      watch: (manager, options) => watchPostgres(manager, pg, options),
      async transaction(work) {
        const client = await pool.connect();
        return sqlTransaction(queryOn(client), work).finally(() => client.release());
      },
    };
  };
}

export default [{ name: 'pg', describe: describePostgres, create }];
