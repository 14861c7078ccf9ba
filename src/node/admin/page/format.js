// Formats numbers, sizes and times for people.

/**
 * @param {number} figure
 * @returns {string}
 */
export function number(figure) {
  return figure.toLocaleString("en", { maximumFractionDigits: figure < 10 ? 1 : 0 });
}

/**
 * Never rounds to 0% or to 100%.
 * @param {number} share
 * @returns {string}
 */
export function percent(share) {
  if (share <= 0 || share >= 1) return share <= 0 ? "0%" : "100%";
  return `${Math.min(Math.max(100 * share, 0.1), 99.9).toFixed(1)}%`;
}

/**
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  return scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
}

/**
 * @param {number} bytes In a second.
 * @returns {string}
 */
export function speed(bytes) {
  return scaled(bytes * 8, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)}\u00a0s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}\u00a0min`;
  if (seconds < 172_800) return `${Math.floor(seconds / 3600)}\u00a0h`;
  return `${Math.floor(seconds / 86_400)}\u00a0days`;
}

/**
 * Returns the time by the reader's clock, with the date unless it is today's.
 * @param {number} secondsAgo
 * @returns {string}
 */
export function clockTime(secondsAgo) {
  const then = new Date(Date.now() - 1000 * secondsAgo);
  const isToday = then.toDateString() === new Date().toDateString();
  return then.toLocaleString([], { timeStyle: "short", dateStyle: isToday ? undefined : "medium" });
}

/**
 * @param {number} figure
 * @param {number} base
 * @param {string[]} units
 * @returns {string}
 */
function scaled(figure, base, units) {
  let power = 0;
  while (power < units.length - 1 && figure >= base ** (power + 1)) power += 1;
  return `${number(figure / base ** power)}\u00a0${units[power]}`;
}
