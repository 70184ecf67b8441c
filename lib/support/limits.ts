/** Characters in a key, a tag or a request's URL. */
export const MAX_KEY_LENGTH = 4096;
/** Characters of host, query, scope and `Vary` values that pick one variant. */
export const MAX_VARIANT_LENGTH = 16_384;
export const MAX_TAGS = 10_000;
export const MAX_VARIANTS = 100_000;
/** Bytes that all unfinished recordings of one manager may hold. */
export const MAX_RECORDING = 128 * 1024 * 1024;
export const DEFAULT_MAX_BODY_SIZE = 8 * 1024 * 1024;
/** How many routes each kind of statistics tells apart. */
export const MAX_ROUTES = 500;
