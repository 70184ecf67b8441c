const JWT = /^eyJ[\w-]*\.(e[wy][\w-]+)\./;

/** The claims of each JSON Web Token in a text. No signature is checked. */
export function claimsIn(text: string): { readonly iat?: unknown; readonly exp?: unknown }[] {
  if (!text.includes('eyJ')) return [];
  // Word by word, so that the search takes linear time.
  return (text.match(/[\w.-]+/g) ?? []).flatMap((word) => {
    const [, payload] = word.slice(Math.max(0, word.indexOf('eyJ'))).match(JWT) ?? [];
    try {
      return payload ? (JSON.parse(Buffer.from(payload, 'base64url').toString()) as object) : [];
    } catch {
      return [];
    }
  });
}

/** When the first of the tokens in a text expires, in milliseconds since 1970. */
export function expiryIn(text: string): number {
  return claimsIn(text).reduce(
    (first, { exp }) => (typeof exp === 'number' ? Math.min(first, exp * 1000) : first),
    Infinity,
  );
}
