package wire

import "github.com/google/gopacket"

// Serialize joins the layers of a packet, and fills in their lengths and checksums.
func Serialize(layers ...gopacket.SerializableLayer) ([]byte, error) {
	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, layers...)
	if err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}
