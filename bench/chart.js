const WIDTH = 760;
const LABELS = 320;
const STEP = 24;

/** Speed ratios as bars on a logarithmic scale, growing from 1 in either direction. */
export function chart(rows) {
  const x = (ratio) => Math.round(LABELS + ((Math.log2(ratio) + 2.3) / 5.9) * (WIDTH - LABELS));
  const height = rows.length * STEP + 64;
  const ticks = [0.25, 0.5, 1, 2, 4, 8].map(
    (tick) =>
      `<path d="M${x(tick)} 32V${height - 26}" stroke="${tick === 1 ? '#5b6572' : '#e3e6ea'}"/>` +
      `<text x="${x(tick)}" y="${height - 10}" text-anchor="middle">${tick}×</text>`,
  );
  const bars = rows.map(({ label, value }, index) => {
    const y = 38 + index * STEP;
    const [from, to] = [x(1), x(Math.min(Math.max(value, 0.21), 8))].sort((a, b) => a - b);
    return [
      `<text x="${LABELS - 8}" y="${y + 12}" text-anchor="end">${label}</text>`,
      `<rect x="${from}" y="${y}" width="${Math.max(1, to - from)}" height="15" fill="${value >= 1 ? '#12805c' : '#d9730d'}"/>`,
      `<text x="${to + 6}" y="${y + 12}">${value.toFixed(value < 2 ? 2 : 1)}×</text>`,
    ].join('');
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12" fill="#1b2027">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    '<text x="12" y="20">Hits per second of keepfresh, as a multiple of the other cache. To the right of 1×, keepfresh is faster.</text>',
    ...ticks,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
