import type { IncomingHttpHeaders } from 'node:http';

export type HeaderValue = string | number | readonly string[] | undefined;

export function textOf(value: HeaderValue): string {
  if (typeof value === 'string') return value;
  return Array.isArray(value) ? value.join(', ') : String(value ?? '');
}

/** The members of a comma-separated field. Commas inside quotes do not separate. */
export function members(field: string): string[] {
  const found: string[] = [];
  let start = 0;
  let quoted = false;
  for (let i = 0; i < field.length; i++) {
    const char = field[i];
    if (char === '"') quoted = !quoted;
    else if (quoted && char === '\\') i++;
    else if (!quoted && char === ',') {
      found.push(field.slice(start, i));
      start = i + 1;
    }
  }
  found.push(field.slice(start));
  return found.map((member) => member.trim()).filter((member) => member !== '');
}

export type Directives = ReadonlyMap<string, string>;

/** `Cache-Control` by lower-case name. The first of a repeated directive counts (RFC 9111, 4.2.1). */
export function parseCacheControl(field: string): Directives {
  const directives = new Map<string, string>();
  for (const member of field === '' ? [] : members(field)) {
    const equals = member.indexOf('=');
    const name = (equals === -1 ? member : member.slice(0, equals)).trim().toLowerCase();
    const argument = equals === -1 ? '' : member.slice(equals + 1);
    const isQuoted = argument.length > 1 && argument.startsWith('"') && argument.endsWith('"');
    if (!directives.has(name)) directives.set(name, isQuoted ? argument.slice(1, -1) : argument);
  }
  return directives;
}

/** The names in `Vary` or `Connection`: lower case, sorted, each once. */
export function parseNames(field: string): string[] {
  if (field === '') return [];
  const names = new Set(field.split(',').map((name) => name.trim().toLowerCase()));
  names.delete('');
  return [...names].sort();
}

export function isToken(name: unknown): boolean {
  return typeof name === 'string' && /^[\w!#$%&'*+.^`|~-]+$/.test(name);
}

/** The values of these request headers as one text, in which an absent header differs from an empty one. */
export function selectHeaders(headers: IncomingHttpHeaders, names: readonly string[]): string {
  let selected = '';
  for (const name of names) {
    const value = Object.hasOwn(headers, name) ? headers[name] : undefined;
    selected += value === undefined ? `\n${name}` : `\n${name}:${textOf(value)}`;
  }
  return selected;
}

/** Milliseconds for a count of seconds, or `undefined` if it is not one. */
export function parseSeconds(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), 2 ** 31) * 1000 : undefined;
}

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const TIME = '(?<time>\\d\\d:\\d\\d:\\d\\d)';
const DATE_FORMS = [
  `^[a-z]{3}, (?<day>\\d\\d) (?<month>[a-z]{3}) (?<year>\\d{4}) ${TIME} gmt$`,
  `^[a-z]{6,9}, (?<day>\\d\\d)-(?<month>[a-z]{3})-(?<year>\\d\\d) ${TIME} gmt$`,
  `^[a-z]{3} (?<month>[a-z]{3}) (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})$`,
].map((form) => new RegExp(form));

/** The three forms of RFC 9110, 5.6.7 and no others: `Date.parse` would take "0" for the year 2000. */
export function parseDate(text: string, now: number): number | undefined {
  const lower = text.trim().toLowerCase();
  const parts = DATE_FORMS.map((form) => form.exec(lower)?.groups).find(Boolean);
  if (!parts) return undefined;
  const month = MONTHS.indexOf(parts.month!);
  const [hours, minutes, seconds] = parts.time!.split(':').map(Number) as [number, number, number];
  let year = Number(parts.year);
  if (parts.year!.length === 2) {
    const latest = new Date(now).getUTCFullYear() + 50;
    year = latest - ((latest - year) % 100);
  }
  const day = Number(parts.day);
  const valid = month !== -1 && new Date(Date.UTC(year, month, day)).getUTCDate() === day;
  return valid && hours < 24 && minutes < 60 && seconds < 61
    ? Date.UTC(year, month, day, hours, minutes, seconds)
    : undefined;
}

/** The nonces that a `Content-Security-Policy` allows. */
export function parseNonces(policy: string): string[] {
  return Array.from(policy.matchAll(/'nonce-([^'\s]+)'/gi), (match) => match[1]!);
}

export const POLICY_HEADERS: readonly string[] = ['content-security-policy', 'content-security-policy-report-only'];

export function isJson(contentType: string): boolean {
  return /[/+]json\s*(;|$)/i.test(contentType);
}

/** Responses that are meant never to end. */
export function isLiveStream(contentType: string): boolean {
  return /^(text\/event-stream|multipart\/x-mixed-replace)/i.test(contentType);
}

export function hasNoBody(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}
