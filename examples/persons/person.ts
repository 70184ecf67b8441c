export interface Person {
  id: number;
  name: string;
  email: string;
}

export type PersonInput = Omit<Person, 'id'> & { id?: number };

/** Both frameworks respond with the `status` of what a handler throws. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** The name and email in a request's body. */
export function parsePerson(body: unknown): PersonInput {
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new HttpError(400, 'The body must be a JSON object, sent as application/json.');
  }
  const { name, email } = body as Record<string, unknown>;
  if (typeof name !== 'string' || name.trim() === '' || /[\p{Cc}\p{Cs}]/u.test(name)) {
    throw new HttpError(400, 'name must be one line of text that is not empty.');
  }
  if (typeof email !== 'string' || !/^[^\s@\p{Cc}\p{Cs}]+@[^\s@\p{Cc}\p{Cs}]+$/u.test(email)) {
    throw new HttpError(400, 'email must be an address such as name@example.com.');
  }
  return { name: name.trim(), email };
}

/** The same, with the id if the body has one. */
export function parseSave(body: unknown): PersonInput {
  const person = parsePerson(body);
  const { id } = body as { id?: unknown };
  if (id === undefined || id === null) return person;
  const number = typeof id === 'string' && /^\d+$/.test(id) ? Number(id) : id;
  if (!Number.isSafeInteger(number)) throw new HttpError(400, 'id must be a whole number.');
  return { ...person, id: number as number };
}
