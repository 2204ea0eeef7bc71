// `produce ADDRESS PEER`: an NDNts forwarder and producer on port 6363. Prints each name that it serves.
// `consume ADDRESS PEER`: fetches the same names from it. Prints a line for each.
import { consume, produce } from "@ndn/endpoint";
import { UdpTransport } from "@ndn/node-transport";
import { Data, digestSigning, Interest } from "@ndn/packet";

const [role, address, host] = process.argv.slice(2);
const family = address.includes(":") ? 6 : 4;
await UdpTransport.createFace({}, { host, port: 6363, family, bind: { address, port: 6363 } });

if (role === "produce") {
  produce("/ts", async ({ name, canBePrefix }) => {
    console.log(name.toString());
    const content = new Uint8Array(Number(name.at(2).text)).map((_, at) => at % 251);
    return new Data(canBePrefix ? name.append("latest") : name, content, Data.FreshnessPeriod(600_000));
  }, { dataSigner: digestSigning });
  console.log("ready");
} else {
  for (const size of [10, 1200, 3000, 8000]) {
    for (const selectors of [[], [Interest.CanBePrefix]]) {
      const name = `/ts/${family}-${selectors.length}/${size}`;
      const data = await consume(new Interest(name, ...selectors), { verifier: digestSigning });
      console.log(name, data.name.toString(), data.content.length === size);
    }
  }
  process.exit(0);
}
