import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { importIntegration } from '../integration/index.js';
import { onlyInAll } from './selection.js';

const onPath = (name) => process.env.PATH.split(delimiter).map((folder) => join(folder, name));

/** The path of the browser, if there is one. */
export const chromium = process.env.CHROMIUM ?? ['chromium', 'chromium-browser'].flatMap(onPath).find(existsSync);
export const { describe: describeBrowser } = onlyInAll(chromium !== undefined);

export async function launchBrowser() {
  const playwright = await importIntegration('playwright-core');
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ];
  return playwright.chromium.launch({ executablePath: chromium, args });
}
