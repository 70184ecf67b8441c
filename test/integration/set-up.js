// Runs after this package is installed.
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join } from 'node:path';

const cwd = import.meta.dirname;

// A watcher sees the queries of one copy of its driver. Without a copy here, the ORMs find the root's, which tests watch.
for (const driver of ['pg', 'mysql2']) rmSync(join(cwd, 'node_modules', driver), { recursive: true, force: true });

execFileSync(process.execPath, ['node_modules/prisma/build/index.js', 'generate', '--schema', 'schema.prisma'], {
  cwd,
  // With these Prisma neither reports nor downloads anything.
  env: { ...process.env, CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: '/bin/true' },
  stdio: 'pipe',
});
