// A volume's open connections.

import { h } from "./dom.js";
import { NONE, count, moment, whole } from "./format.js";
import { card, fitted, legend, nodeLink } from "./parts.js";
import { table } from "./table.js";

/** @type {Column<VolumeClient>[]} */
const COLUMNS = [
  {
    title: "Client",
    cell: ({ address, processId }) =>
      address
        ? fitted("span.name", address)
        : `Unix socket${processId ? `, process ${processId}` : ""}`,
  },
  { title: "Through", cell: ({ node }) => nodeLink("nodes", node) },
  { title: "Identity", cell: ({ identity }) => (identity ? fitted("span.name", identity) : NONE) },
  { title: "Since", numeric: true, cell: ({ openMs }) => moment(openMs) },
];

/**
 * @param {Cluster} cluster
 * @param {Volume} volume
 */
export function clientCard({ nodeCount, onlineNodeCount }, { clients, clientCount }) {
  const part = clients.length < clientCount ? `The first ${whole(clients.length)} of ` : "";
  const silent = nodeCount - onlineNodeCount;
  return card(
    "Clients",
    clientCount > 0 && h("span.quiet", {}, part, count(clientCount, "connection")),
    clientCount > 0
      ? table(COLUMNS, clients, ({ node, address, openMs }) => `${node} ${address} ${openMs}`)
      : h("p.quiet", {}, "No node reports a connection."),
    silent > 0 && legend(`There may be more through ${count(silent, "unreported node")}.`),
  );
}
