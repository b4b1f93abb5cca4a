"""The model of a network, and the files and generators that describe one. Start reading at model.py.

sources, formats, decoding           find a topology by name or path, and choose its reader
native, schema, yaml_file            our own YAML format
explicit, ospf_checks                check the explicit paths and the OSPF settings of a YAML file
graphml, gml, dot, node_link         read graph formats
edge_list, sndlib, rocketfuel        read tables and published data sets
mininet_file, containerlab           read other labs' files
unsupported                          names the formats that are not read
catalogue, generators                named networks from topohub, and generated ones
builder, attributes                  make a Topology from what those readers find
mininet_options                      the keyword arguments of Mininet's nodes and links
speeds, geography, tables, xml_tree  helpers of the readers
graph, export, layout                a topology as a path graph, as a file, or as a map
"""
