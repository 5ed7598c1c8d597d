import {bytes, count, html, latency, percent} from './dom.js';

const cell = (kind, ...children) => html('td', {class: kind}, ...children);

function metered(text, part) {
  const meter = html('span', {class: 'meter'});
  meter.style.setProperty('--part', `${Math.round(100 * part) || 0}%`);
  return cell('number', text, meter);
}

// The headings from firstNumber on are over figures.
function table(headings, firstNumber, rows, none) {
  if (!rows.length) return [html('tbody', {}, html('tr', {}, cell('dim', none)))];
  return [html('thead', {}, html('tr', {}, ...headings.map((h, i) => html('th', {class: i < firstNumber ? '' : 'number'}, h)))), html('tbody', {}, ...rows)];
}

const byName = new Intl.Collator('en', {numeric: true}).compare;

// Shards that need attention come first, so that they show among a hundred.
export function shardTable(shards, found) {
  const peak = Math.max(...shards.map(s => s.requests_per_second));
  const slots = shards.some(s => s.cluster) ? s => [html('td', {class: 'number', title: s.slot_ranges ?? ''}, s.cluster ? String(s.slots ?? 0) : '–')] : null;
  const rank = s => ['bad', 'warn', 'good'].indexOf(s.tone);
  const rows = shards.toSorted((a, b) => rank(a) - rank(b) || byName(a.name, b.name)).map(s =>
    html('tr', {class: s.name === found ? 'found' : ''},
      cell('', html('b', {}, s.name)), cell(s.tone, `● ${s.state}`), cell('dim', s.addr), ...(slots?.(s) ?? []), cell('number', percent(s.share)),
      metered(count(s.requests_per_second), s.requests_per_second / peak),
      cell(s.errors_per_second ? 'number bad' : 'number dim', count(s.errors_per_second)), cell('number', s.up ? latency(s.p99_seconds) : '–')));
  return table(['Shard', 'State', 'Address', ...(slots ? ['Slots'] : []), 'Share', 'Requests/s', 'Errors/s', 'p99'], 3, rows);
}

const key = k => html('td', {class: 'key', title: k.key}, k.db ? html('span', {class: 'dim'}, `db${k.db} `) : '', k.key);
const off = 'This pool has hot_keys: off.';

export function hotTable({hot_keys: keys, key_names: setting}) {
  const rows = keys.map(k => html('tr', {}, key(k), cell('', k.shard), metered(count(k.per_second), k.per_second / keys[0].per_second)));
  return table(['Key', 'Shard', 'Requests/s'], 2, rows, setting === 'off' ? off : 'No key stands out.');
}

export function largeTable({largest_replies: replies, key_names: setting}) {
  const rows = replies.map(r => html('tr', {}, key(r), cell('dim', r.command.toUpperCase()), cell('', r.shard), metered(bytes(r.bytes), r.bytes / replies[0].bytes)));
  return table(['Key', 'Command', 'Shard', 'Size'], 3, rows, setting === 'off' ? off : 'No reply has reached 1 KiB.');
}

export function useTable(uses) {
  const rows = uses.map(u => html('tr', {},
    cell('', u.what), key({db: u.db, key: u.prefix ? `${u.prefix}*` : '*'}), html('td', {class: 'key dim', title: u.keys ?? ''}, u.keys ?? ''),
    cell(u.met ? 'good' : 'warn', u.remedy ? `${u.remedy}${u.met ? ' (set)' : ''}` : 'no setting helps'), cell('number', count(u.count))));
  return table(['What', 'Keys', 'For example', 'Needs', 'Count'], 4, rows, '');
}

const reasons = {
  cross_shard: 'keys on several shards', refused: 'not available here', unknown_command: 'unknown command',
  protocol_error: 'broken protocol', denied: 'not logged in, or not permitted',
};

export function refusalTable(refusals) {
  const rows = refusals.map(r => html('tr', {}, cell('', r.command.toUpperCase()), cell('warn', reasons[r.reason] ?? r.reason), cell('number', count(r.count))));
  return table(['Command', 'Reason', 'Count'], 2, rows, '');
}
