import {drawCharts} from './charts.js';
import {$, count, duration, html, percent, show} from './dom.js';
import {condition, drawRing} from './ring.js';
import {hotTable, largeTable, refusalTable, shardTable, useTable} from './tables.js';

const refreshMs = 2000;

let status, unreachable = false;
let found; // the shard of the key in the box

const link = pool => `#${encodeURIComponent(pool.name)}`;
const currentPool = () => status.pools.find(p => link(p) === location.hash) ?? status.pools[0];
const plural = (n, word) => `${n.toLocaleString('en')} ${word}${n === 1 ? '' : 's'}`;

async function ask(path) {
  const response = await fetch(path, {signal: AbortSignal.timeout(5000)});
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function describeMigration(m) {
  if (m.phase === 'done') return m.auto ? 'Every key has moved.' : 'Every key has moved; migrate_from can go.';
  if (m.problem) return `Paused: ${m.problem}`;
  if (m.phase === 'waiting') return 'Waiting to start; a fleet does once every proxy has had the plan for one lease.';
  return `${percent(m.keys_scanned / (m.keys_total || 1))} · ${plural(m.keys_moved, 'key')} moved · ` +
    `${count(m.keys_per_second)} a second · ${duration(m.seconds_left)} left`;
}

const leavingStates = {
  draining: 'is draining, and still has keys', checking: 'is being checked for keys',
  empty: 'is empty, and can be taken away', abandoned: 'is given up, and can be taken away',
  holds_keys: 'is off the ring, and holds keys', unknown: 'is off the ring, and cannot be asked for its keys',
};

function showMigration(migration, leaving = []) {
  $('#migration').hidden = !migration && !leaving.length;
  $('#migration progress').hidden = $('#migration p').hidden = !migration;
  const m = migration ?? {phase: 'done'};
  $('#migration progress').value = m.phase === 'done' ? 1 : m.keys_scanned / (m.keys_total || 1);
  $('#migration p').textContent = describeMigration(m);
  $('#migration p').className = m.problem ? 'warn' : '';
  const stuck = (m.stuck_keys ?? []).map(k => `The key ${k.key} in database ${k.db} cannot leave shard ${k.shard}: ${k.problem}.`);
  if (m.keys_stuck > stuck.length) stuck.push(`Nor can ${m.keys_stuck - stuck.length} more.`);
  const ways = Object.entries(Object.groupBy(m.ways ?? [], w => w.way)).map(([way, pairs]) =>
    `By ${way}: ${pairs.length > 6 ? plural(pairs.length, 'pair') + ' of shards' : pairs.map(w => `${w.from} → ${w.to}`).join(', ')}.`);
  $('#ways').textContent = ways.join(' ');
  const notes = leaving.map(s => `Shard ${s.name} ${leavingStates[s.state]}.`);
  if (m.queued) notes.push('A later edit waits its turn.');
  show($('#migration ul'), ...[...notes, ...stuck, ...(m.warnings ?? []).map(w => `Warning: ${w}.`)].map(text => html('li', {}, text)));
}

function showAdvice(advice) {
  $('#advice').hidden = !advice?.uses.length;
  if (!advice) return;
  show($('#advice table'), ...useTable(advice.uses));
  show($('#advice pre'), html('code', {}, advice.yaml));
  $('#advice pre').hidden = !advice.yaml;
  show($('#advice ul'), ...advice.notes.map(text => html('li', {}, text)));
}

function showHealth(pool) {
  const down = pool?.shards.filter(s => !s.up) ?? [];
  const problems = down.slice(0, 3).map(s => `Shard ${s.name} is down${s.problem ? `: ${s.problem}` : ''}.`);
  if (down.length > 3) problems.push(`So are ${down.length - 3} more.`);
  if (status?.problem) problems.unshift(`Not ready: ${status.problem}.`);
  if (status?.reload_refused) problems.push(`The last reload was refused: ${status.reload_refused}`);
  for (const c of pool?.clusters ?? []) if (c.problem) problems.push(`The Cluster cannot serve every slot: ${c.problem}.`);
  if (pool?.problem) problems.push(`Problem: ${pool.problem}.`);
  if (pool?.conflicts) problems.push(`A migration has set aside ${plural(pool.conflicts, 'key')}; see ringproxy conflicts.`);
  const trouble = unreachable ? 'no answer' : !status.ready ? 'not ready' : down.length ? `${plural(down.length, 'shard')} down` : pool?.problem || pool?.conflicts ? 'needs attention' : '';
  $('#health').textContent = trouble || 'healthy';
  $('#health').className = `pill ${trouble ? 'bad' : 'good'}`;
  $('#problem').textContent = unreachable ? 'The proxy does not answer. These are its last figures.' : problems.join(' ');
  $('#problem').hidden = !$('#problem').textContent;
  $('main').classList.toggle('stale', unreachable);
  document.title = trouble ? `${trouble} · ringproxy` : 'ringproxy';
}

function render() {
  const pool = status && currentPool();
  showHealth(pool);
  if (!pool) return;
  const shards = pool.shards.map(condition);
  $('#version').textContent = status.version;
  const open = (pool.clusters ?? []).flatMap(c => c.open_slots ?? []).length;
  const kind = pool.clusters ? `Redis Cluster${open ? ` · ${plural(open, 'slot')} moving` : ''}` : pool.protocol;
  $('#about').textContent = `${kind} · ${plural(pool.clients, 'client')} · placement ${pool.fingerprint}`;
  $('#db-label').hidden = pool.protocol !== 'redis';
  show($('#pools'), ...status.pools.map(p => html('a', {href: link(p), 'aria-current': p === pool, class: p.shards.every(s => s.up) ? '' : 'bad'}, p.name)));
  showMigration(pool.migration, pool.leaving);
  show($('#charts'), ...drawCharts(pool.history));
  show($('#ring'), ...drawRing(shards, found));
  show($('#shards'), ...shardTable(shards, found));
  showAdvice(pool.advice);
  $('#refusals').hidden = !pool.refusals.length;
  show($('#refusals table'), ...refusalTable(pool.refusals));
  show($('#hot'), ...hotTable(pool));
  show($('#large'), ...largeTable(pool));
}

let asked = 0;

async function locate() {
  const turn = ++asked, key = $('#key').value;
  let place, text = '';
  if (key && status) {
    try {
      place = await ask(`api/locate?${new URLSearchParams({pool: currentPool().name, key, db: $('#db').value})}`);
      text = `${place.slot === undefined ? 'on shard' : `in slot ${place.slot}, on node`} ${place.shard}${place.up ? '' : ', which is down'}${place.moving_from ? `, moving from ${place.moving_from}` : ''}`;
    } catch (error) {
      text = error.message;
    }
  }
  if (turn !== asked) return; // a later question has overtaken it
  found = place?.shard;
  $('#location').textContent = text;
  render();
}

async function refresh() {
  if (!document.hidden || !status) {
    try {
      [status, unreachable] = [await ask('api/status'), false];
    } catch {
      unreachable = true;
    }
    await locate();
  }
  setTimeout(refresh, refreshMs);
}

$('#locate').addEventListener('input', locate);
$('#locate').addEventListener('submit', event => event.preventDefault());
addEventListener('hashchange', locate);
refresh();
