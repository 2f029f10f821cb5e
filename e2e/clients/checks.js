// What the Node.js programs share.
const { promisify } = require("node:util");
const execFile = promisify(require("node:child_process").execFile);

exports.move = () => execFile(process.env.DUNLIN, ["cell", "move", "acme"]);
exports.times = (count, work) => Promise.all(Array.from({ length: count }, work));
exports.run = (main) => main().then(() => console.log("ok"));
