/** The kinds of write, as bits. */
export const INSERT = 1;
export const UPDATE = 2;
export const DELETE = 4;
export const TRUNCATE = 8;
export const ANY_WRITE = INSERT | UPDATE | DELETE | TRUNCATE;
