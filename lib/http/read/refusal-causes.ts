import type { IncomingHttpHeaders } from 'node:http';
import type { RefusalCause } from '../../cache/monitoring/refusal-stats.js';
import type { Reason } from '../../support/result.js';
import type { Exchange } from '../exchange.js';
import type { ClientRules } from '../request/clients.js';
import { hasUser } from '../request/credentials.js';
import { newCookies } from '../request/new-cookies.js';

const NONE: readonly RefusalCause[] = [];

/** What the inspector names beside a reason. `status` is absent for a request that has bypassed the cache. */
export function causesOf(
  reason: Reason,
  clients: ClientRules,
  exchange: Exchange,
  headers: IncomingHttpHeaders,
  status?: number,
): readonly RefusalCause[] {
  if (reason === 'status') return status === undefined ? NONE : [{ kind: 'status', name: String(status) }];
  if (reason === 'set-cookie') return newCookies(exchange, clients).map((name) => ({ kind: 'cookie', name }));
  if (reason !== 'credentials' && reason !== 'scope') return NONE;
  // Cookies are named only where they alone are to blame, since only then can `credentialCookies` help.
  if (hasUser(exchange)) return [{ kind: 'user', name: '' }];
  const names = clients.credentials.headerNamesIn(headers);
  if (names.length > 0) return names.map((name) => ({ kind: 'header', name }));
  if (reason === 'scope' && !clients.scope?.hasDefaults) return NONE;
  return clients.credentials.cookieNamesIn(headers).map((name) => ({ kind: 'cookie', name }));
}
