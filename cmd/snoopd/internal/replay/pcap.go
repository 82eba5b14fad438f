package replay

// The layout of a pcap file. A name that ends in At is the offset of a field in its header.
const (
	pcapMagicMicroseconds = 0xa1b2c3d4
	pcapMagicNanoseconds  = 0xa1b23c4d
	pcapLinkTypeAt        = 20
	pcapFileHeaderLen     = 24

	pcapSecondsAt       = 0
	pcapFractionAt      = 4
	pcapCapturedLenAt   = 8
	pcapRecordHeaderLen = 16
)

// readPcapHeader reads the file's header, which describes its one interface.
func (c *capture) readPcapHeader() error {
	header, err := c.read(pcapFileHeaderLen)
	if err != nil {
		return err
	}

	iface := captureInterface{
		link:           uint16(c.order.Uint32(header[pcapLinkTypeAt:])),
		ticksPerSecond: microsecondsPerSecond,
	}
	if c.order.Uint32(header) == pcapMagicNanoseconds {
		iface.ticksPerSecond = nanosecondsPerSecond
	}

	c.interfaces = []captureInterface{iface}
	return checkLink(iface.link)
}

// nextPcap returns the next frame of a pcap file.
func (c *capture) nextPcap() (record, error) {
	header, err := c.readHeader(pcapRecordHeaderLen)
	if err != nil {
		return record{}, err
	}

	iface := c.interfaces[0]
	seconds := uint64(c.order.Uint32(header[pcapSecondsAt:]))
	fraction := uint64(c.order.Uint32(header[pcapFractionAt:]))

	data, err := c.read(c.order.Uint32(header[pcapCapturedLenAt:]))
	if err != nil {
		return record{}, err
	}
	return record{time: iface.time(seconds*iface.ticksPerSecond + fraction), link: iface.link, data: data}, nil
}
