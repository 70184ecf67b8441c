import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** Runs a module in a process of its own, which must end by itself. */
export function runScript(source, { env, flags = [], timeout = 25_000 } = {}) {
  const args = ['--import', 'tsx', ...flags, '--input-type=module', '--eval', source];
  return promisify(execFile)(process.execPath, args, { env: { ...process.env, ...env }, timeout });
}
