/** The release that every hit and miss is compared with, and the share of its speed that they must keep. */
export const BASELINE = '0.2';
export const BASELINE_TARGET = { atLeast: 0.97 };

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** One line of the results. `samples` has a figure for each round; `spread` is their middle half. */
export function row(measure, samples, { atLeast, atMost, peer = false } = {}) {
  const sorted = samples.toSorted((a, b) => a - b);
  const quarter = Math.floor(sorted.length / 4);
  const value = median(samples);
  const spread = samples.length > 1 ? [sorted[quarter], sorted.at(-1 - quarter)] : undefined;
  return { measure, value, spread, atLeast, atMost, peer, met: !(value < atLeast || value > atMost) };
}

export const ratios = (these, those) => these.map((value, round) => value / those[round]);

export function table(rows) {
  const figure = (value) => value.toFixed(value < 10 ? 2 : 1);
  const lines = rows.map(({ measure, value, spread, atLeast, atMost, met }) => {
    const target = atLeast ? `≥ ${atLeast}` : atMost ? `≤ ${atMost}` : '';
    return [measure, figure(value), spread?.map(figure).join('–') ?? '', met ? target : `${target} **missed**`];
  });
  return [['Measure', 'Ratio', 'Spread', 'Target'], Array(4).fill('---'), ...lines]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}
