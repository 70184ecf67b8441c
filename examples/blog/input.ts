export function refuse(status: number, message: string): never {
  throw Object.assign(new Error(message), { status, expose: true });
}

export function text(body: unknown, field: string): string {
  const value = (Object(body) as Record<string, unknown>)[field];
  const isText = typeof value === 'string' && value.trim() !== '' && !/[\0\p{Cs}]/u.test(value);
  return isText ? value : refuse(400, `"${field}" must be text that is not empty.`);
}

/** For what stands in a URL. */
export function name(body: unknown, field: string): string {
  const value = text(body, field);
  return /^[a-z\d-]{1,60}$/.test(value) ? value : refuse(400, `"${field}" may have up to 60 of a-z, 0-9 and "-".`);
}

export function tagsIn(body: unknown): string[] {
  const { tags = [] } = Object(body) as { tags?: unknown };
  if (!Array.isArray(tags)) refuse(400, '"tags" must be a list.');
  return [...new Set(tags.map((tag: unknown) => name({ tag }, 'tag')))];
}

export function signedIn(user: unknown): string {
  return (
    (user as { id: string } | undefined)?.id ?? refuse(401, 'Sign in, and send the token as "Authorization: Bearer …".')
  );
}
