// Starts the servers that tests, benchmarks and the cluster example need, on loopback.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

export const INSTALL_REDIS = 'Install it with "apt-get install redis-server" or "brew install redis".';

const running = new Set();
const folders = new Set();
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

export const isInstalled = (command) => !spawnSync(command, ['--version']).error;

/** Removed when this process exits. */
export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'keepfresh-'));
  folders.add(folder);
  return folder;
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Resolves once the output matches `ready`. The child ends with this process at the latest. */
export async function start(command, args, ready, options = {}) {
  const child = spawn(command, args, { ...options, env: { ...process.env, ...options.env } });
  const exited = new Promise((resolve) => child.once('close', resolve)).finally(() => running.delete(child));
  running.add(child);
  let output = '';
  const match = await new Promise((resolve, reject) => {
    const read = (chunk) => {
      output = (output + chunk).slice(-65536);
      const found = ready.exec(output);
      if (found) resolve(found);
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    child.once('error', reject);
    exited.then(() => reject(new Error(`${command} ended before it was ready:\n${output}`)));
  });
  const stop = () => {
    child.kill('SIGKILL');
    return exited;
  };
  return { child, match, stop, output: () => output };
}

/** Runs a file of this project, TypeScript or not, until it prints an address. */
export async function startServer(file, env = {}) {
  const server = await start(process.execPath, ['--import', 'tsx', file], /http:\/\/127\.0\.0\.1:\d+(?=\D)/, {
    env: { PORT: '0', ...env },
  });
  return { ...server, origin: server.match[0] };
}

export async function startRedis({ port, dir = temporaryFolder(), args = [] } = {}) {
  port ??= await freePort();
  const settings = ['--port', String(port), '--bind', '127.0.0.1', '--dir', dir, '--save', '', ...args];
  const server = await start(process.env.REDIS_SERVER ?? 'redis-server', settings, /Ready to accept connections/);
  return { ...server, port, dir, url: `redis://127.0.0.1:${port}` };
}

/** One Sentinel, which watches the master at this port under the name "main". */
export async function startSentinel(masterPort) {
  const [port, file] = [await freePort(), join(temporaryFolder(), 'sentinel.conf')];
  const watch = [
    `monitor main 127.0.0.1 ${masterPort} 1`,
    'down-after-milliseconds main 1000',
    'failover-timeout main 3000',
  ];
  writeFileSync(file, [`port ${port}`, 'bind 127.0.0.1', ...watch.map((line) => `sentinel ${line}`)].join('\n'));
  return { ...(await start(process.env.REDIS_SERVER ?? 'redis-server', [file, '--sentinel'], /\+monitor/)), port };
}

export const INSTALL_POSTGRES = 'Install it with "apt-get install postgresql" or "brew install postgresql".';

const DEBIAN_POSTGRES = '/usr/lib/postgresql';

/** The folder of PostgreSQL's programs, which Debian keeps off the PATH. */
export const postgresFolder = [
  ...(existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES) : []).map((version) =>
    join(DEBIAN_POSTGRES, version, 'bin'),
  ),
  ...process.env.PATH.split(delimiter),
].find((folder) => ['initdb', 'postgres'].every((program) => existsSync(join(folder, program))));

/** PostgreSQL and PgBouncer refuse to run as root. */
function unprivilegedIn(dir) {
  const idOf = (flag) => Number(execFileSync('id', [flag, 'nobody']));
  const options = {
    cwd: dir,
    env: { LC_ALL: 'C' },
    ...(process.getuid?.() === 0 && { uid: idOf('-u'), gid: idOf('-g') }),
  };
  if (options.uid) chownSync(dir, options.uid, options.gid);
  return options;
}

/** A new cluster, with the user "test" and its password "secret". A session that sets `lc_messages` gets `language`. */
export async function startPostgres({ language } = {}) {
  const [dir, port] = [temporaryFolder(), await freePort()];
  const options = unprivilegedIn(dir);
  writeFileSync(join(dir, 'password'), 'secret');
  execFileSync(
    join(postgresFolder, 'initdb'),
    ['-D', 'data', '-U', 'test', '--pwfile', 'password', '-A', 'md5', '-E', 'UTF8', '--no-sync'],
    options,
  );
  const settings = [
    'listen_addresses=127.0.0.1',
    'unix_socket_directories=',
    'fsync=off',
    'max_prepared_transactions=2',
    `port=${port}`,
  ];
  const args = ['-D', 'data', ...settings.flatMap((setting) => ['-c', setting])];
  const server = await start(join(postgresFolder, 'postgres'), args, /ready to accept connections/, {
    ...options,
    env: { ...options.env, LANGUAGE: language ?? '' },
  });
  // Not SIGKILL, which would leave its shared memory behind.
  const stop = () => (server.child.kill('SIGQUIT'), once(server.child, 'close'));
  return { ...server, stop, port, urlOf: (database) => `postgres://test:secret@127.0.0.1:${port}/${database}` };
}

export const INSTALL_PGBOUNCER = 'Install it with "apt-get install pgbouncer" or "brew install pgbouncer".';

const pgBouncer = ['/usr/sbin', ...process.env.PATH.split(delimiter)]
  .map((folder) => join(folder, 'pgbouncer'))
  .find((path) => existsSync(path));
export const hasPgBouncer = pgBouncer !== undefined;

/** In transaction mode, in front of a cluster from `startPostgres`. */
export async function startPgBouncer(postgresPort) {
  const [dir, port] = [temporaryFolder(), await freePort()];
  const settings = [
    '[databases]',
    `* = host=127.0.0.1 port=${postgresPort}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_file = users',
    'pool_mode = transaction',
  ];
  writeFileSync(join(dir, 'users'), '"test" "secret"\n');
  writeFileSync(join(dir, 'pgbouncer.ini'), settings.join('\n'));
  return { ...(await start(pgBouncer, ['pgbouncer.ini'], /process up/, unprivilegedIn(dir))), port };
}
