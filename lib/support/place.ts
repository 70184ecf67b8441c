/** One name for a variant of a key. The length keeps any two pairs apart. */
export function placeOf(key: string, variant: string): string {
  return `${key.length}:${key}${variant}`;
}
