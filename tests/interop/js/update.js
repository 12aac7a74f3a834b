// Usage: node update.js URL FOLDER TARGET... Updates the cache in FOLDER, and prints each target's length.

import { argv, stdout } from "node:process";

import { Updater } from "tuf-js";

const [url, folder, ...targets] = argv.slice(2);
const updater = new Updater({
  metadataBaseUrl: url,
  targetBaseUrl: `${url}/targets`,
  metadataDir: folder,
  targetDir: folder,
  config: { fetchRetries: 0 },
});
await updater.refresh();
const lengths = {};
for (const target of targets) {
  lengths[target] = (await updater.getTargetInfo(target))?.length;
}
stdout.write(JSON.stringify(lengths));
