/** A set of keywords or names, from a text with white space between them. */
export const words = (text: string): ReadonlySet<string> => new Set(text.split(/\s+/));
