// The shapes of overview.json, which ../overview.rs writes. Times are in seconds.

/**
 * @typedef {object} Overview
 * @property {string} node The node that sent this overview.
 * @property {number} period The time until the next overview.
 * @property {number} step The time between two entries of a list of rates.
 * @property {string} headline
 * @property {string[]} concerns
 * @property {PoolNode[]} nodes
 * @property {Site[]} sites The worst first.
 * @property {Store | null} store
 */

/**
 * @typedef {object} Store
 * @property {Values | null} values
 * @property {Record<string, StoreNode>} nodes
 */

/** @typedef {Record<"complete" | "degraded" | "unreachable" | "lost", number>} Values */

/**
 * @typedef {object} StoreNode
 * @property {"down" | "failing" | "full" | "silent" | "stalled" | "rebuilding" | "ok"} state
 * @property {number} shards
 * @property {number} bytes
 * @property {number} missing_shards
 * @property {number | null} room_bytes
 */

/**
 * @typedef {object} PoolNode
 * @property {string} name
 * @property {boolean} up
 * @property {string[]} roles
 * @property {number} queue
 * @property {string} load
 * @property {Record<string, string>} [cannot_serve]
 * @property {string} region
 * @property {{x: number, y: number} | null} place_ms
 * @property {Machine | null} machine
 */

/**
 * @typedef {object} Machine
 * @property {string} version
 * @property {number} uptime
 * @property {number} rate
 * @property {number} sending Bytes a second.
 * @property {[used: number, limit: number] | null} memory
 * @property {[used: number, limit: number] | null} disk
 */

/**
 * @typedef {object} Site
 * @property {string} name
 * @property {string} state
 * @property {boolean} pinned
 * @property {string | null} reason
 * @property {string | null} detail
 * @property {number} rate
 * @property {"unreachable" | "failing" | "origin_down" | "unknown" | "served" | "idle"} [visitors]
 * @property {{share: number, failed: number, requests: number, seconds: number} | null} [failures]
 * @property {{direct: string[], proxies: string[]} | null} [dns]
 * @property {string[]} [release_waits_for]
 * @property {Admission} [admission]
 * @property {Uncached[]} uncached The dearest first.
 * @property {{summary: string}} [mirror]
 * @property {Monitor | null} monitor
 * @property {Activity | null} activity
 */

/**
 * @typedef {object} Admission
 * @property {number} limit
 * @property {number} ceiling
 * @property {boolean} room_open
 * @property {number} waiting
 * @property {number | null} wait_seconds
 * @property {number} admissions_per_minute
 * @property {Record<string, number>} ranks Shares of the origin's time.
 * @property {Record<string, number>} addresses
 */

/**
 * @typedef {object} Uncached
 * @property {string} cause
 * @property {number} share Of the origin's time.
 * @property {string | null} advice
 */

/**
 * @typedef {object} Monitor
 * @property {string} node
 * @property {boolean} is_shield
 * @property {number} trigger
 * @property {number} release
 */

/**
 * @typedef {object} Activity
 * @property {number[]} rates The newest first.
 * @property {number[] | null} origin_rates
 * @property {{requests: number}} minute
 * @property {number | null} kept
 * @property {{target: string, is_bypassed: boolean, requests: number}[]} hottest
 * @property {Diversion[]} diversions
 */

/**
 * @typedef {object} Diversion
 * @property {string} reason
 * @property {string | null} detail
 * @property {number} began How long ago it began.
 * @property {boolean} is_older It began earlier than any node remembers.
 * @property {number | null} ended
 * @property {number} peak
 */

export {};
