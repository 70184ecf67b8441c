import type { KeyInfo } from './contract.js';

type VariantInfo = Pick<KeyInfo, 'tags' | 'size' | 'expiresAt'>;

/** Sums up the live variants of a key, if there are any and its name or a tag contains `search`. */
export function describeKey(key: string, variants: readonly VariantInfo[], search: string): KeyInfo | undefined {
  const tags = [...new Set(variants.flatMap((variant) => variant.tags))];
  if (variants.length === 0 || !(key.includes(search) || tags.some((tag) => tag.includes(search)))) return undefined;
  return {
    key,
    tags,
    variants: variants.length,
    size: variants.reduce((sum, variant) => sum + variant.size, 0),
    expiresAt: variants.reduce((last, variant) => Math.max(last, variant.expiresAt), 0),
  };
}
