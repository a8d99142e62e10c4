// Loads a file and evaluates one query with pugixml or libxml2. `Trial` in engines.rs says what it prints.

#include <chrono>
#include <cstdio>
#include <fstream>
#include <string>
#include <vector>

#include <libxml/parser.h>
#include <libxml/xpath.h>
#include <pugixml.hpp>

namespace {

double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

long resident_kilobytes() {
    std::ifstream status("/proc/self/status");
    std::string word;
    while (status >> word && word != "VmRSS:") {
    }
    long kilobytes = 0;
    status >> kilobytes;
    return kilobytes;
}

template <typename Load, typename Evaluate> int trial(Load load, Evaluate evaluate) {
    const double start = now();
    if (!load()) {
        return 1;
    }
    const double loading = now() - start;
    const long resident = resident_kilobytes();
    const double asked = now();
    const size_t count = evaluate();
    std::printf("%.9f %ld %.9f %zu\n", loading, resident, now() - asked, count);
    return 0;
}

int with_pugixml(const char *file, const char *xpath) {
    pugi::xml_document document;
    // XPath's data model keeps text that is only white space.
    const auto load = [&] { return bool(document.load_file(file, pugi::parse_default | pugi::parse_ws_pcdata)); };
    return trial(load, [&] {
        const pugi::xpath_query query(xpath);
        if (query.return_type() != pugi::xpath_type_node_set) {
            query.evaluate_string(document);
            return size_t{0};
        }
        pugi::xpath_node_set nodes = query.evaluate_node_set(document);
        nodes.sort();
        return nodes.size();
    });
}

int with_libxml2(const char *file, const char *xpath) {
    xmlDocPtr document = nullptr;
    const auto load = [&] {
        document = xmlReadFile(file, nullptr, XML_PARSE_HUGE | XML_PARSE_NONET);
        return document != nullptr && xmlXPathOrderDocElems(document) >= 0;
    };
    return trial(load, [&] {
        const xmlXPathObjectPtr value = xmlXPathEval(BAD_CAST xpath, xmlXPathNewContext(document));
        return value != nullptr && value->nodesetval != nullptr ? size_t(value->nodesetval->nodeNr) : size_t{0};
    });
}

// `list` has a path on each line. A file that is not well-formed is left out, as an origin leaves it out.
int with_libxml2_on_all(const char *list, const char *xpath) {
    std::vector<xmlDocPtr> documents;
    const auto load = [&] {
        std::ifstream paths(list);
        for (std::string path; std::getline(paths, path);) {
            if (const xmlDocPtr document = xmlReadFile(path.c_str(), nullptr, XML_PARSE_HUGE | XML_PARSE_NONET)) {
                documents.push_back(document);
            }
        }
        return true;
    };
    return trial(load, [&] {
        size_t count = 0;
        for (const xmlDocPtr document : documents) {
            const xmlXPathObjectPtr value = xmlXPathEval(BAD_CAST xpath, xmlXPathNewContext(document));
            count += xmlXPathNodeSetGetLength(value->nodesetval);
        }
        return count;
    });
}

} // namespace

int main(int count, char **arguments) {
    if (count != 4) {
        return 2;
    }
    const std::string engine = arguments[1];
    const auto run = engine == "pugixml" ? with_pugixml : engine == "libxml2" ? with_libxml2 : with_libxml2_on_all;
    return run(arguments[2], arguments[3]);
}
