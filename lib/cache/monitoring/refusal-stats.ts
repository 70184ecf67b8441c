import { ownText } from '../../support/bytes.js';
import { MAX_ROUTES } from '../../support/limits.js';
import type { Reason } from '../../support/result.js';

/** For each route and reason. Clients choose the names of cookies and headers, so there can be any number. */
const MAX_CAUSES = 8;
const MAX_NAME_LENGTH = 60;

/** What made a request bypass the cache, or kept its response out. It has a name, and never a value. */
export interface RefusalCause {
  readonly kind: 'cookie' | 'header' | 'user' | 'status';
  readonly name: string;
}

/** The cookies, headers and statuses behind each route's bypasses and unstored responses, for the inspector. */
export class RefusalStats {
  readonly routes = new Map<string, Map<Reason, RefusalCause[]>>();

  note(route: string, reason: Reason, causes: readonly RefusalCause[]): void {
    const { routes } = this;
    if (causes.length === 0) return;
    if (!routes.has(route) && routes.size < MAX_ROUTES) routes.set(route, new Map());
    const reasons = routes.get(route);
    if (!reasons) return;
    const known = reasons.get(reason) ?? reasons.set(reason, []).get(reason)!;
    for (const { kind, name: fullName } of causes) {
      const name = fullName.slice(0, MAX_NAME_LENGTH);
      const ofKind = known.filter((cause) => cause.kind === kind);
      if (ofKind.length < MAX_CAUSES && !ofKind.some((cause) => cause.name === name))
        known.push({ kind, name: ownText(name) });
    }
  }
}
