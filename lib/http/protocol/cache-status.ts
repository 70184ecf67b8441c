import type { ServerResponse } from 'node:http';
import { members, textOf } from './fields.js';

/** Why a request went on to the handler (RFC 9211, 2.2). */
export type Forward = 'uri-miss' | 'vary-miss' | 'stale' | 'request';

export const HIT = 'keepfresh; hit';
export const STALE_HIT = 'keepfresh; hit; detail=stale';
export const METHOD = 'keepfresh; fwd=method';

export const bypassed = (reason: string): string => `keepfresh; fwd=bypass; detail=${reason}`;
export const collapsed = (forward: Forward): string => `keepfresh; fwd=${forward}; collapsed`;
export const servedOnError = (status: number): string =>
  `keepfresh; fwd=stale; fwd-status=${status}; detail=stale-if-error`;

export function forwarded(forward: Forward | 'method', reason: string | undefined, revalidated = false): string {
  return `keepfresh; fwd=${forward}${revalidated ? '; fwd-status=304' : ''}; ${reason ? `detail=${reason}` : 'stored'}`;
}

const isOurs = (member: string): boolean => member.startsWith('keepfresh;');

export function setCacheStatus(res: ServerResponse, member: string): void {
  res.setHeader('Cache-Status', withMember(res, member));
}

/** The field with our member, after those of caches that the handler's response came through. */
export function withMember(res: ServerResponse, member: string): string {
  const present = res.getHeader('cache-status');
  if (present === undefined) return member;
  return [...members(textOf(present)).filter((other) => !isOurs(other)), member].join(', ');
}

export function hasCacheStatus(res: ServerResponse): boolean {
  return members(textOf(res.getHeader('cache-status'))).some(isOurs);
}
