import { createHash } from 'node:crypto';
import type { Body } from '../protocol/body.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';

const GENERATION_SIZE = 4096;

/** Remembers recent responses by a digest. One that a second request gets too holds nothing of the first request's. */
export class Agreement {
  private newer = new Set<number>();
  private older = new Set<number>();

  /** Whether an earlier load for this place gave the same. */
  confirms(place: string, headers: ResponseHeaders, body: Body | undefined): boolean {
    const hash = createHash('sha256').update(JSON.stringify([place, headers.status, headers.get('location')]));
    const digest = hash
      .update(body ?? '')
      .digest()
      .readUIntBE(0, 6);
    const known = this.newer.has(digest) || this.older.has(digest);
    if (this.newer.size >= GENERATION_SIZE) [this.older, this.newer] = [this.newer, new Set()];
    this.newer.add(digest);
    return known;
  }
}
