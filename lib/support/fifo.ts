/** A queue. An array's own `shift` takes time by its length once it is long. */
export class Fifo<T> {
  private items: T[] = [];
  private head = 0;

  get first(): T | undefined {
    return this.items[this.head];
  }

  values(): T[] {
    return this.items.slice(this.head);
  }

  push(item: T): void {
    this.items.push(item);
  }

  /** Continues with the items of another queue, which must be used no more. This one must be empty. */
  takeOver({ items, head }: Fifo<T>): void {
    [this.items, this.head] = [items, head];
  }

  shift(): T | undefined {
    const item = this.first;
    if (++this.head * 2 >= this.items.length) {
      this.items = this.values();
      this.head = 0;
    }
    return item;
  }
}
