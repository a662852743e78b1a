// The node itself: its policies, its uplink, its refreshes and the nodes below it.

import { find, setLongText, setMark, setRows, setText } from "./dom.js";
import * as format from "./format.js";

const UPLINKS = {
  up: (parent) => [`Connected to ${parent}`, "good"],
  silent: (parent) => [`${parent} does not answer`, "warning"],
  down: (parent) => [`Cut off from ${parent}`, "bad"],
};

export function showNode({ node, uplink, epoch_seconds, refreshes_per_epoch, has_own_sensors }) {
  document.title = `${node.name} · freshedge`;
  setLongText(find("#name"), node.name);
  for (const decision of ["refresh", "replacement", "tolerance"]) find(`#${decision}`).title = node[decision];
  setText(find("#refresh"), format.policy(node.refresh));
  setText(find("#replacement"), node.is_bounded ? format.policy(node.replacement) : "Unused: room for all");
  find("#replacement").classList.toggle("code", node.is_bounded);
  find("#tolerance").parentElement.hidden = !node.tolerance;
  if (node.tolerance) setText(find("#tolerance"), format.policy(node.tolerance));
  const pace = `Up to ${format.count(refreshes_per_epoch)} every ${format.figure(epoch_seconds)} s`;
  setText(find("#pace"), has_own_sensors && refreshes_per_epoch ? pace : "None");
  setMark(find("#uplink"), ...(uplink ? UPLINKS[uplink.state](uplink.parent) : ["None: this is the root", "none"]));
  setRows(find("#faults"), "#fault-row", faultsOf(node), (row, fault) => {
    setText(row, fault.text);
    row.dataset.tone = fault.tone;
  });
}

export function showRefreshes({ refreshes, has_own_sensors }) {
  setRows(find("#refreshes tbody"), "#refresh-row", refreshes, (row, refresh) => {
    setLongText(find("bdi", row), refresh.sensor);
    setText(find("small", row), refresh.other_views ? `and ${refresh.other_views} more of its source` : "");
    setText(find(".score", row), format.score(refresh.score));
    setText(find(".when", row), format.ago(refresh.seconds_ago));
  });
  find("#refreshes table").hidden = !refreshes.length;
  const none = has_own_sensors ? "The policy has ordered none yet." : "This node has no sensors of its own.";
  setText(find("#refreshes p"), refreshes.length ? "" : none);
}

export function showBelow(nodes) {
  find("#below").hidden = !nodes.length;
  const connected = nodes.filter((node) => node.is_connected).length;
  setText(find("#below .heading span"), `${connected} of ${nodes.length} connected`);
  setRows(find("#below ul"), "#node-row", nodes, (row, node) => {
    setLongText(find("bdi", row), node.behind === null ? node.name : `${node.behind} › ${node.name}`);
    setMark(find(".mark", row), ...(node.is_connected ? ["Connected", "good"] : ["Offline", "bad"]));
    const policies = [node.refresh, node.is_bounded && node.replacement, node.tolerance].filter(Boolean);
    setText(find(".policies", row), policies.map(format.policy).join(" + "));
    const contact = node.contact_seconds_ago;
    setText(find(".contact", row), contact === null ? "never heard" : `heard ${format.ago(contact)}`);
    setText(find(".faults", row), faultsOf(node).map((fault) => fault.text).join("\n"));
  });
}

function faultsOf({ fallback, state_fault, refusal, pending }) {
  const faults = [];
  const add = (key, tone, text) => faults.push({ key, tone, text });
  if (fallback) add("fallback", "bad", `Fallen back: ${fallback}`);
  if (state_fault) add("state", "bad", `Stored state: ${state_fault}`);
  if (refusal) {
    const text = `Refused policy ${format.policy(refusal.policy)} ${format.ago(refusal.seconds_ago)}`;
    add("refusal", refusal.stands ? "warning" : "none", `${text}: ${refusal.reason}`);
  }
  if (pending.length) add("pending", "none", `Yet to take policy ${pending.map(format.policy).join(", ")}`);
  return faults;
}
