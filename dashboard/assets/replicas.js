// A volume's health and its replicas.

import { h } from "./dom.js";
import { NONE, bytes, sentence } from "./format.js";
import { badge, banner, code, fitted, meter, nameLinks, nodeLink, share, toneOf } from "./parts.js";
import { table } from "./table.js";

/** @param {Replica} replica */
function isRebuilding({ conditions }) {
  return conditions.includes("rebuilding");
}

/** @param {Replica} replica */
function progress({ comparedBytes, copiedBytes, remainingBytes }) {
  const totalBytes = comparedBytes + remainingBytes;
  const done = comparedBytes / Math.max(totalBytes, 1);
  const title = `${bytes(comparedBytes)} of ${bytes(totalBytes)} compared, and ${bytes(copiedBytes)} copied`;
  return meter({ host: done }, share(done), title);
}

/** How many replicas can serve, and how far a rebuild has come. @param {Volume} volume */
export function replicaSummary({ replicas, replicaCount }) {
  const serving = replicas.filter((replica) => replica.canServe).length;
  const rebuilding = replicas.find(isRebuilding);
  return h(
    "span.spaced",
    {},
    h("span.whole", {}, `${serving} of ${replicaCount}`),
    rebuilding && progress(rebuilding),
  );
}

/** @type {Column<Replica>[]} */
const COLUMNS = [
  { title: "Replica", cell: ({ name }) => fitted("span.name", name) },
  {
    title: "State",
    cell: ({ conditions, detail }) => [
      h("span.spaced", {}, conditions.map(badge)),
      detail && h("div.quiet", {}, sentence(detail)),
    ],
  },
  { title: "Rebuild", cell: (replica) => (isRebuilding(replica) ? progress(replica) : NONE) },
  {
    title: "Owner",
    cell: ({ owner }) => nodeLink("nodes", owner),
  },
  { title: "Home", cell: ({ home }) => nameLinks("drive", home) },
  {
    title: "Nodes",
    hint: "No other replica uses them",
    cell: ({ nodes }) => nodes.map((node, at) => [at > 0 && ", ", nodeLink("nodes", node)]),
  },
];

/** @param {Volume} volume */
export function replicaTable({ replicas }) {
  return table(COLUMNS, replicas, ({ name }) => name);
}

/** @param {Volume} volume */
export function healthWarning({ name, conditions, healthDetail }) {
  const health = conditions.find((word) => word === "degraded" || word === "unavailable");
  return [
    health &&
      banner(toneOf(health), `This volume is ${health}`, healthDetail && sentence(healthDetail)),
    conditions.includes("unprotected") &&
      banner(
        "warning",
        "This volume is unprotected",
        "It has one replica, so the loss of a drive loses its pages. Run ",
        code(`ballast volume set ${name} --replicas 2`),
        ".",
      ),
  ];
}
