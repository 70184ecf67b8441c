// Starts the servers that tests, benchmarks and the cluster example need, on loopback.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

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
