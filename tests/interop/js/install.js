// Usage: node install.js CLIENT URL ROOT FOLDER TARGET. Prints the target, as a client without a cache gets it.

import { copyFileSync, readFileSync } from "node:fs";
import { argv, stdout } from "node:process";

import { initTUF } from "@sigstore/tuf";
import { Updater } from "tuf-js";

const [client, url, root, folder, target] = argv.slice(2);

const clients = {
  async "tuf-js"() {
    copyFileSync(root, `${folder}/root.json`);
    const updater = new Updater({
      metadataBaseUrl: url,
      targetBaseUrl: `${url}/targets`,
      metadataDir: folder,
      targetDir: folder,
    });
    await updater.refresh();
    return readFileSync(await updater.downloadTarget(await updater.getTargetInfo(target)));
  },

  async "@sigstore/tuf"() {
    const tuf = await initTUF({ mirrorURL: url, rootPath: root, cachePath: folder });
    return tuf.getTarget(target);
  },
};

stdout.write(await clients[client]());
