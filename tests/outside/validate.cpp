// Prints ndn-cxx's verdicts: for each validator configuration a line, with a 1 or a 0 for each packet.
// Usage: validate CERTIFICATES PACKETS CONFIGURATION...

#include <ndn-cxx/security/certificate-fetcher-offline.hpp>
#include <ndn-cxx/security/validator-config.hpp>

#include <fstream>
#include <iostream>
#include <vector>

static std::vector<ndn::Block> readBlocks(const char* file) {
  std::ifstream input(file, std::ios::binary);
  std::vector<ndn::Block> blocks;
  while (input.peek() != EOF) {
    blocks.push_back(ndn::Block::fromStream(input));
  }
  return blocks;
}

int main(int argc, char** argv) {
  const auto certificates = readBlocks(argv[1]);
  const auto packets = readBlocks(argv[2]);
  for (int index = 3; index < argc; ++index) {
    ndn::security::ValidatorConfig validator(std::make_unique<ndn::security::CertificateFetcherOffline>());
    validator.load(argv[index]);
    for (const auto& certificate : certificates) {
      validator.cacheUnverifiedCert(ndn::security::Certificate(certificate));
    }
    for (const auto& packet : packets) {
      validator.validate(ndn::Data(packet), [](auto&&) { std::cout << 1; }, [](auto&&, auto&&) { std::cout << 0; });
    }
    std::cout << '\n';
  }
}
