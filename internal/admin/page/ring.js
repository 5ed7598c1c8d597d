// A shard's thousands of points on the ring are drawn gathered into one arc.
import {count, percent, svg} from './dom.js';

const inner = 74, outer = 96, tallest = 44;

const at = (turn, radius) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)].map(n => n.toFixed(2));

function sector(from, to, r1, r2) {
  const mid = (from + to) / 2, arc = (turn, r, sweep) => `A${r},${r} 0 0 ${sweep} ${at(turn, r)}`;
  return `M${at(from, r2)}${arc(mid, r2, 1)}${arc(to, r2, 1)}L${at(to, r1)}${arc(mid, r1, 0)}${arc(from, r1, 0)}Z`;
}

export function condition(s) {
  if (s.ejected) return {...s, tone: 'bad', state: 'ejected'};
  if (!s.up) return {...s, tone: 'bad', state: 'down'};
  if (s.replica && !s.name.endsWith('/replica')) return {...s, tone: 'warn', state: 'replica'};
  return s.busy ? {...s, tone: 'warn', state: 'busy'} : {...s, tone: 'good', state: 'up'};
}

// label leaves out a name that would run into one already placed.
function label(shard, turn, radius, placed) {
  const [x, y] = at(turn, radius).map(Number);
  if (placed.some(p => Math.abs(p.y - y) < 16 && Math.abs(p.x - x) < 80)) return [];
  placed.push({x, y});
  const name = shard.name.length > 10 ? `…${shard.name.slice(-9)}` : shard.name;
  return [svg('text', {x, y, 'text-anchor': Math.abs(x) < 30 ? 'middle' : x > 0 ? 'start' : 'end'}, name)];
}

export function drawRing(shards, found) {
  const owners = shards.filter(s => s.share > 0), placed = [];
  const peak = Math.max(...owners.map(s => s.requests_per_second)) || 1;
  let start = 0;
  const arcs = owners.map(s => ({s, from: start, to: (start += s.share)}));
  const notable = s => s.tone !== 'good' || s.name === found;
  const groups = arcs.sort((a, b) => notable(b.s) - notable(a.s)).map(({s, from, to}) => {
    const gap = owners.length > 1 ? Math.min(0.003, s.share / 8) : 0, top = outer + 3 + (tallest * s.requests_per_second) / peak;
    return svg('g', {class: `${s.tone} ${s.name === found ? 'found' : ''}`, 'data-shard': s.name},
      svg('title', {}, `${s.name}: ${s.state}, ${percent(s.share)} of keys, ${count(s.requests_per_second)} requests a second`),
      svg('path', {class: 'share', d: sector(from + gap, to - gap, inner, outer)}),
      svg('path', {class: 'load', d: sector(from + gap, to - gap, outer + 3, top)}),
      ...(owners.length <= 16 || notable(s) ? label(s, (from + to) / 2, Math.max(top, outer + tallest / 3) + 13, placed) : []));
  });
  return [...groups,
    svg('text', {class: 'total', y: -8, 'text-anchor': 'middle'}, `${owners.filter(s => s.up).length} / ${owners.length}`),
    svg('text', {class: 'dim', y: 18, 'text-anchor': 'middle'}, 'shards up')];
}
