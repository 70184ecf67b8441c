// Starts MariaDB or MySQL on loopback.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import { delimiter, join } from 'node:path';
import { freePort, start, temporaryFolder } from './processes.js';
import { findServer } from './servers.js';

export const INSTALL_MARIADB = 'Install it with "apt-get install mariadb-server" or "brew install mariadb".';
export const INSTALL_MYSQL =
  'Install it with "micromamba create -p ~/.cache/keepfresh/servers/mysql -c conda-forge mysql-server=8.4".';

const mariadbd = ['/usr/sbin', ...process.env.PATH.split(delimiter)]
  .map((folder) => join(folder, 'mariadbd'))
  .find(existsSync);
// MariaDB installs a mysqld too.
const mysqld = [findServer('mysqld')].find((path) => path && !/mariadb/i.test(execFileSync(path, ['--version'])));

export const MYSQL_SERVERS = { MariaDB: mariadbd, MySQL: mysqld };

/** With the user "root", who has no password. */
export async function startMysql(kind) {
  const [dir, port] = [temporaryFolder(), await freePort()];
  const shared = [
    '--no-defaults',
    `--datadir=${dir}/data`,
    `--tmpdir=${dir}`,
    `--user=${userInfo().username}`,
    '--innodb-flush-log-at-trx-commit=0',
  ];
  const own =
    kind === 'MySQL'
      ? ['--mysqlx=OFF', '--skip-log-bin', '--performance-schema=OFF', '--innodb-doublewrite=OFF']
      : ['--innodb-log-file-size=8M'];
  const [program, ...setUp] =
    kind === 'MySQL'
      ? [mysqld, '--initialize-insecure']
      : ['mariadb-install-db', '--auth-root-authentication-method=normal', '--skip-test-db', '--skip-name-resolve'];
  execFileSync(program, [...shared, ...own, ...setUp], { stdio: 'pipe' });
  const address = [
    '--bind-address=127.0.0.1',
    `--port=${port}`,
    `--socket=${dir}/socket`,
    '--character-set-server=utf8mb4',
  ];
  const server = await start(MYSQL_SERVERS[kind], [...shared, ...own, ...address], /ready for connections/);
  return { ...server, port, urlOf: (database, user = 'root') => `mysql://${user}@127.0.0.1:${port}/${database}` };
}
