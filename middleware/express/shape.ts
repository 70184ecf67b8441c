/**
 * Express swaps the prototype of each request and response and then adds properties, which leaves every one with a
 * hidden class of its own. V8's inline caches then miss on each access, also inside Node. Deleting a property turns
 * an object into a dictionary, and dictionaries share their hidden class. Nothing else about the object changes.
 */
export function shareHiddenClass<T extends object>(target: T, ownProperty: keyof T): void {
  if (!Object.hasOwn(target, ownProperty)) return;
  const value = target[ownProperty];
  delete target[ownProperty];
  target[ownProperty] = value;
}
