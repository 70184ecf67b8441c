// Follows a page of the manual as its reader would, and compares each command's output with what the page shows.
import { expect } from 'chai';
import { freePort, start, startRedis } from '../../scripts/processes.js';
import { read, run } from './consumer.js';

/** The fenced blocks of a page. `file` is the last program that the text before a block has named. */
export function blocksOf(page) {
  let file;
  return Array.from(read(page).matchAll(/([^]*?)^```(\w+)\n([^]*?)^```/gm), ([, prose, language, code]) => {
    file = prose.match(/(?<=`)\w+\.mjs(?=`)/g)?.at(-1) ?? file;
    return { language, code, file };
  });
}

/** The packages that an `npm install` line names beside keepfresh. */
export const packagesIn = (code) => /^npm install \S+\.tgz (.+)/m.exec(code)?.[1].split(' ');

/** Gives a function that replaces the manual's fixed ports with free ones. */
export async function freePorts() {
  const ports = { 3000: await freePort(), 3001: await freePort(), 6379: await freePort() };
  return (text) => text.replace(/\b(3000|3001|6379)\b/g, (port) => ports[port]);
}

/** Runs each `$` line of a console block. */
export async function expectSession(folder, session, prelude = '') {
  let actual = '';
  for (const [line, command] of session.matchAll(/^\$ (.*)\n/gm))
    actual += line + (await run(folder, 'bash', '-c', `${prelude}\n${command}`)).replaceAll('\r', '');
  expect(actual).to.equal(session);
}

function applyDiff(text, diff) {
  const side = (dropped) => diff.replace(new RegExp(`^[${dropped}].*\n`, 'gm'), '').replace(/^./gm, '');
  expect(text.split(side('+')), `the places that fit:\n${diff}`).to.have.length(2);
  return text.replace(side('+'), () => side('-'));
}

/** Saves the programs, applies the diffs, and restarts the servers for each console block. Gives the number of those. */
export async function follow(page, project) {
  const withPorts = await freePorts();
  const files = {};
  let [prelude, instances, redis, sessions] = ['', [], undefined, 0];
  try {
    for (const { language, file, code: original } of blocksOf(page)) {
      const code = withPorts(original);
      if (language === 'js' || language === 'diff') {
        files[file] = language === 'js' ? code : applyDiff(files[file], code);
        project.write(file, files[file]);
      } else if (language === 'sh') {
        if (code.startsWith('show()')) prelude = code;
        if (code.includes('node app.mjs')) instances = [...code.matchAll(/^(?:PORT=(\d+) )?node app\.mjs/gm)];
        const redisPort = /^redis-server .*--port (\d+)/m.exec(code)?.[1];
        if (redisPort) redis = await startRedis({ port: Number(redisPort) });
      } else if (language === 'console') {
        const servers = [];
        try {
          for (const [, PORT] of instances)
            servers.push(
              await start(process.execPath, ['app.mjs'], /Listening/, { cwd: project.folder, env: { PORT } }),
            );
          await expectSession(project.folder, code, prelude);
          for (const server of servers) expect(server.output()).not.to.include('KEEPFRESH_');
        } finally {
          for (const server of servers) await server.stop();
        }
        sessions++;
      }
    }
  } finally {
    await redis?.stop();
  }
  return sessions;
}
