/** Whether the target is a plain path and query, which every router reads the same way. */
export function isPlainTarget(url: string): boolean {
  return url.charCodeAt(0) === 0x2f && !url.includes('#');
}

export function pathOf(url: string): string {
  const plain = isPlainTarget(url) ? url : url.replace(/^[a-z][a-z\d+.-]*:\/\/[^/?#]*/i, '').split('#', 1)[0]!;
  const mark = plain.indexOf('?');
  return (mark === -1 ? plain : plain.slice(0, mark)) || '/';
}

export function parentOf(path: string): string {
  return (
    path
      .split('/')
      .filter(Boolean)
      .slice(0, -1)
      .reduce((parent, segment) => `${parent}/${segment}`, '') || '/'
  );
}

/** The path that routers see, if middleware has rewritten it to something other than a part of the client's. */
export function rewrittenPath(url: string, routedUrl: string): string | undefined {
  if (url === routedUrl) return undefined;
  const routed = pathOf(routedUrl);
  return routed === '/' || pathOf(url).endsWith(routed) ? undefined : routed;
}
