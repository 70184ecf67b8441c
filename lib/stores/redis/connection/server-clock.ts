/** The most that two clocks are taken to drift apart. NTP slews by half of this. */
const DRIFT = 0.001;

/** Turns Redis's time into that of this process's monotonic clock, in milliseconds. */
export class ServerClock {
  /** Bounds on what must be added to Redis's time. */
  private least = -Infinity;
  private most = Infinity;
  private receivedAt = 0;
  /** Whether Redis's clock was set between the last two calls, so that its earlier readings say nothing. */
  private jumped = false;

  /** Redis read `time` off its clock somewhere between the two other moments. */
  learn(time: number, sentAt: number, receivedAt: number): void {
    const drift = (receivedAt - this.receivedAt) * DRIFT;
    const least = Math.max(this.least - drift, sentAt - time);
    const most = Math.min(this.most + drift, receivedAt - time);
    this.jumped = least > most;
    this.least = this.jumped ? sentAt - time : least;
    this.most = this.jumped ? receivedAt - time : most;
    this.receivedAt = receivedAt;
  }

  /** The latest moment at which something in the last reply can have happened, given Redis's time for it if known. */
  latest(time: number | undefined): number {
    if (time === undefined || this.jumped) return this.receivedAt;
    return Math.min(this.receivedAt, time + this.most + Math.max(0, this.receivedAt - time - this.most) * DRIFT);
  }
}
