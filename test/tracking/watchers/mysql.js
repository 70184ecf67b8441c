import { watchMysql } from 'keepfresh/mysql';
import { describeMysql, mysqlPoolOn, newMysqlDatabase, separateMysql2 } from '../../support/mysql.js';
import { POOL_SIZE, SQL_SET_UP, sqlQueries, sqlTransaction } from '../blog-queries.js';

const copies = [];

/** `method` is `query`, or `execute` for prepared statements. */
function mysqlOn(kind, method) {
  const queryOn = (connection) => async (text, values) =>
    (await connection[values.length > 0 ? method : 'query'](text, values))[0];
  async function create() {
    const { url } = await newMysqlDatabase(SQL_SET_UP, kind);
    return function open(instance) {
      const mysql = (copies[instance] ??= separateMysql2());
      const pool = mysqlPoolOn(url, { connectionLimit: POOL_SIZE }, mysql).promise();
      return {
        ...sqlQueries(queryOn(pool)),
        watch: (manager, options) => watchMysql(manager, mysql, options),
        async transaction(work) {
          const connection = await pool.getConnection();
          return sqlTransaction(queryOn(connection), work).finally(() => connection.release());
        },
      };
    };
  }
  return { name: `${kind} with ${method}()`, describe: describeMysql(kind), create };
}

export default [mysqlOn('MariaDB', 'query'), mysqlOn('MariaDB', 'execute'), mysqlOn('MySQL', 'execute')];
