/** A copy with memory of its own: a small `Buffer.from` would pin a whole slab of Node's shared pool. */
export function ownCopy(source: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(source.length);
  copy.set(source);
  return copy;
}

/** What V8 and the allocator spend on a Buffer beside its bytes. */
export const BUFFER_OVERHEAD = 200;

export function sizeOfText(text: string): number {
  // One character above U+00FF makes V8 keep the whole string in two bytes each.
  return 24 + (/[\u0100-\uffff]/.test(text) ? text.length * 2 : text.length);
}
