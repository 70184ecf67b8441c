/** Replaces a method, and gives the function that undoes this. If another has wrapped it since, it only goes idle. */
export function patch<Method extends (...args: never[]) => unknown>(
  holder: object,
  name: string,
  wrap: (original: Method) => Method,
): () => void {
  const methods = holder as Record<string, Method>;
  const [own, original] = [Object.getOwnPropertyDescriptor(holder, name), methods[name]!];
  const wrapped = wrap(original);
  let isOn = true;
  function watched(this: unknown, ...args: never[]): unknown {
    return (isOn ? wrapped : original).apply(this, args);
  }
  Object.defineProperty(holder, name, { value: watched, configurable: true, writable: true });
  return () => {
    isOn = false;
    if (methods[name] !== watched) return;
    if (own) Object.defineProperty(holder, name, own);
    else delete methods[name];
  };
}
