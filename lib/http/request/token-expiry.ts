import type { IncomingHttpHeaders } from 'node:http';
import { readPlaceholder } from '../../keys/template.js';
import { expiryIn } from '../../support/jwt.js';
import { selectHeaders } from '../protocol/fields.js';
import type { Addressing, Target } from './target.js';

/**
 * When the first JWT expires that has had a part in a request's key, scope or variant. A hit skips the middleware that
 * would turn the token down, so the entry must end with it. `parts` are those that have narrowed the variant further.
 */
export function tokenExpiry(
  { key, clients }: Addressing,
  { context, clientVariant, variant }: Target,
  parts: readonly string[],
  headers: IncomingHttpHeaders,
): number {
  let text = variant + clientVariant.client.headers;
  for (const names of [clientVariant.outerVary, parts]) text += selectHeaders(headers, names);
  for (const namer of [key, clients.scope?.namer]) {
    // Templates hash secrets, and a function may have.
    for (const placeholder of namer?.template?.placeholders ?? []) {
      const value =
        placeholder.root === 'headers' ? headers[placeholder.path[0]!] : readPlaceholder(placeholder, context);
      if (typeof value === 'string') text += `\n${value}`;
    }
    if (namer && !namer.template && !clients.isPublic) text += clients.credentials.callerIn(headers);
  }
  return expiryIn(text);
}
