import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, start, temporaryFolder } from '../scripts/processes.js';
import { onCore } from './load.js';

/** nginx's proxy cache in front of a contender, as one process on the servers' core. */
export async function behindNginx(upstream) {
  const [folder, port] = [temporaryFolder(), await freePort()];
  const temporaries = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const settings = `
    daemon off; master_process off; pid pid; error_log stderr notice;
    events {}
    http {
      access_log off; sendfile on; keepalive_requests 100000000; ${temporaries.join(' ')}
      proxy_cache_path cache keys_zone=responses:1m;
      server {
        listen 127.0.0.1:${port};
        location / { proxy_pass ${upstream.origin}; proxy_cache responses; proxy_cache_valid 200 1h; }
      }
    }`;
  writeFileSync(join(folder, 'nginx.conf'), settings);
  const nginx = await start(...onCore(0, 'nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']), /nginx\/\d/);
  return { ...upstream, origin: `http://127.0.0.1:${port}/`, stop: () => Promise.all([nginx.stop(), upstream.stop()]) };
}
