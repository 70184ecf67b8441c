import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { isInstalled } from '../scripts/processes.js';

const CONNECTIONS = '32';
const canPin = isInstalled('taskset');

export const generator = isInstalled('wrk') ? 'wrk' : 'autocannon';
export const pinning = canPin ? 'pinned to separate cores' : 'not pinned, as taskset is missing';

/** A command and its arguments, to run on one core. */
export const onCore = (core, command, args) =>
  canPin ? ['taskset', ['-c', String(core), command, ...args]] : [command, args];

const run = async (command, args) => (await promisify(execFile)(...onCore(1, command, args))).stdout;
let bursts = 0;

/** Loads a server for a while. Throws unless every response was a success. */
export async function burst(origin, { headers, distinct }, seconds) {
  const flags = (separator) => Object.entries(headers).flatMap((header) => ['-H', header.join(separator)]);
  const url = `${origin}persons/${distinct ? `${bursts++}-` : 1}`;
  if (generator === 'wrk') {
    const script = distinct ? ['-s', join(import.meta.dirname, 'distinct.lua')] : [];
    const output = await run('wrk', ['-t1', '-c', CONNECTIONS, '-d', `${seconds}s`, ...flags(': '), ...script, url]);
    if (/Non-2xx|Socket errors/.test(output)) throw new Error(output);
    return {
      rate: Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]),
      count: Number(/(\d+) requests in/.exec(output)[1]),
    };
  }
  const autocannon = join(import.meta.dirname, 'node_modules/autocannon/autocannon.js');
  const target = distinct ? ['-I', `${url}[<id>]-`] : [url];
  const result = JSON.parse(
    await run(process.execPath, [autocannon, '-j', '-c', CONNECTIONS, '-d', String(seconds), ...flags('='), ...target]),
  );
  if (result.errors + result.non2xx > 0) throw new Error(`${url} failed ${result.errors + result.non2xx} times`);
  return { rate: result['2xx'] / result.duration, count: result['2xx'] };
}
