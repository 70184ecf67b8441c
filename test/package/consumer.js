import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { temporaryFolder } from '../../scripts/processes.js';

export const ROOT = join(import.meta.dirname, '../..');
export const read = (path) => readFileSync(join(ROOT, path), 'utf8');

/** Gives the output. A failure's message has it too, since compilers print their errors there. */
export async function run(cwd, command, ...args) {
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => name !== 'npm_config_local_prefix'));
  const { stdout } = await promisify(execFile)(command, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

let packing;
export function tarball() {
  const folder = temporaryFolder();
  return (packing ??= run(ROOT, 'npm', 'pack', '--silent', '--pack-destination', folder).then((name) =>
    join(folder, name.trim()),
  ));
}

/** An empty project outside the checkout, with keepfresh and these packages, in the versions that the suite uses. */
export async function consumer(keepfresh, ...names) {
  const folder = temporaryFolder();
  const { devDependencies } = JSON.parse(read('package.json'));
  const write = (path, text) => {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  };
  write('package.json', '{ "private": true }');
  const packages = names.map((name) => (devDependencies[name] ? `${name}@${devDependencies[name]}` : name));
  await run(folder, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', keepfresh, ...packages);
  return {
    folder,
    write,
    node: (...args) => run(folder, process.execPath, ...args),
    tsc: (...args) =>
      run(
        folder,
        process.execPath,
        join(ROOT, 'node_modules/typescript/bin/tsc'),
        '--strict',
        '--target',
        'es2022',
        '--module',
        'nodenext',
        '--types',
        'node',
        ...args,
      ),
  };
}

/** The fenced blocks of a Markdown file that hold JavaScript or TypeScript. */
export function codeBlocks(path) {
  return [...read(path).matchAll(/^```(js|ts|javascript|typescript)\n([^]*?)^```/gm)].map(([, language, code]) => ({
    typed: language[0] === 't',
    code,
  }));
}
