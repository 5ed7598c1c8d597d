import {count, duration, html, latency, percent, svg} from './dom.js';

const reads = p => p.hits_per_second + p.misses_per_second;

// A figure of null is a gap in its line.
const charts = [
  {id: 'requests', title: 'Requests a second', format: count, of: p => p.requests_per_second},
  {id: 'errors', title: 'Errors a second', format: count, of: p => p.errors_per_second},
  {id: 'hits', title: 'Hit rate', format: percent, top: 1, of: p => (reads(p) ? p.hits_per_second / reads(p) : null)},
  {id: 'latency', title: 'Shard latency, p99', format: latency, of: p => p.p99_seconds || null, aside: p => ` p50 ${latency(p.p50_seconds)}`},
];

function draw(chart, history) {
  const last = history.at(-1), now = last ? chart.of(last) : null;
  const span = Math.max(30_000, last ? last.time - history[0].time : 0);
  const peak = Math.max(0, ...history.map(chart.of)), top = chart.top ?? (peak || 1);
  const runs = [[]];
  for (const p of history) {
    if (chart.of(p) === null) runs.push([]);
    else runs.at(-1).push([100 - (100 * (last.time - p.time)) / span, 100 - (92 * chart.of(p)) / top]);
  }
  const shapes = runs.filter(run => run.length).flatMap(run => [
    svg('polygon', {class: 'area', points: [[run[0][0], 100], ...run, [run.at(-1)[0], 100]].join(' ')}),
    svg('polyline', {class: 'line', points: run.join(' ')}),
  ]);
  const end = runs.at(-1).at(-1);
  if (end) shapes.push(svg('polyline', {class: 'line latest', points: [end, end].join(' ')}));
  return html('section', {id: chart.id},
    html('h2', {}, chart.title),
    html('strong', {class: chart.id === 'errors' && now ? 'bad' : ''}, now === null ? '–' : chart.format(now)),
    html('small', {}, now && chart.aside ? chart.aside(last) : ''),
    svg('svg', {viewBox: '0 0 100 100', preserveAspectRatio: 'none', 'aria-hidden': true}, ...shapes),
    html('footer', {}, html('span', {}, `last ${duration(span / 1000)}`), html('span', {}, peak ? `peak ${chart.format(peak)}` : '')));
}

export const drawCharts = history => charts.map(chart => draw(chart, history));
