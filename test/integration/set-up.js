// Runs after this package is installed.
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join } from 'node:path';

const cwd = import.meta.dirname;

// watchPostgres sees the queries of one copy of pg. Without a copy here, the ORMs find the root's, which tests watch.
rmSync(join(cwd, 'node_modules/pg'), { recursive: true, force: true });

execFileSync(process.execPath, ['node_modules/prisma/build/index.js', 'generate', '--schema', 'schema.prisma'], {
  cwd,
  // With these Prisma neither reports nor downloads anything.
  env: { ...process.env, CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: '/bin/true' },
  stdio: 'pipe',
});
