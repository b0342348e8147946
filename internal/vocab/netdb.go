package vocab

import (
	"os"
	"strconv"
	"strings"
	"sync"
)

// Protocols are the IP protocols. Not every host knows every name, so a script
// should spell them with NftProtocol.
var Protocols = newNames(`hopopt=0 ip=0 icmp=1 igmp=2 ggp=3 ipencap=4 st=5 tcp=6 egp=8 igp=9 pup=12 udp=17
	hmp=20 xns-idp=22 rdp=27 iso-tp4=29 dccp=33 xtp=36 ddp=37 idpr-cmtp=38 ipv6=41 ipv6-route=43
	ipv6-frag=44 idrp=45 rsvp=46 gre=47 esp=50 ah=51 skip=57 icmpv6=58 ipv6-icmp=58 ipv6-nonxt=59
	ipv6-opts=60 rspf=73 vmtp=81 eigrp=88 ospf=89 ospfigp=89 ax.25=93 ipip=94 etherip=97 encap=98 pim=103
	ipcomp=108 comp=108 vrrp=112 l2tp=115 isis=124 sctp=132 fc=133 mobility-header=135 mh=135 udplite=136
	mpls-in-ip=137 manet=138 hip=139 shim6=140 wesp=141 rohc=142 ethernet=143`).orFile("/etc/protocols", 8)

// NftProtocol spells a protocol so that nft reads it on any host.
func NftProtocol(number uint64) string {
	switch number {
	case 1, 2, 6, 17, 33, 50, 51, 58, 132, 136:
		return Protocols.Spell(number)
	}
	return strconv.FormatUint(number, 10)
}

// Services are the port names.
var Services = newNames(`tcpmux=1 echo=7 discard=9 systat=11 daytime=13 netstat=15 qotd=17 chargen=19
	ftp-data=20 ftp=21 ssh=22 telnet=23 smtp=25 mail=25 time=37 whois=43 nicname=43 tacacs=49 domain=53
	bootps=67 bootpc=68 tftp=69 gopher=70 finger=79 http=80 www=80 kerberos=88 pop3=110 pop-3=110
	sunrpc=111 portmapper=111 auth=113 ident=113 nntp=119 ntp=123 epmap=135 loc-srv=135 netbios-ns=137
	netbios-dgm=138 netbios-ssn=139 imap=143 imap2=143 snmp=161 snmp-trap=162 snmptrap=162 xdmcp=177
	bgp=179 irc=194 ptp-event=319 ptp-general=320 ldap=389 svrloc=427 https=443 microsoft-ds=445
	kpasswd=464 submissions=465 smtps=465 ssmtp=465 urd=465 isakmp=500 exec=512 login=513 who=513
	syslog=514 shell=514 printer=515 talk=517 ntalk=518 route=520 uucp=540 dhcpv6-client=546
	dhcpv6-server=547 afpovertcp=548 rtsp=554 nntps=563 submission=587 ipp=631 ldaps=636 ldp=646 tinc=655
	kerberos-adm=749 domain-s=853 rsync=873 ftps-data=989 ftps=990 telnets=992 imaps=993 pop3s=995
	socks=1080 openvpn=1194 ms-sql-s=1433 ms-sql-m=1434 l2tp=1701 l2f=1701 pptp=1723 radius=1812
	radius-acct=1813 mqtt=1883 ssdp=1900 nfs=2049 cvspserver=2401 iscsi-target=3260 mysql=3306
	ms-wbt-server=3389 stun=3478 nut=3493 distcc=3632 daap=3689 svn=3690 sieve=4190 epmd=4369 ntske=4460
	ipsec-nat-t=4500 iax=4569 munin=4949 sip=5060 sip-tls=5061 xmpp-client=5222 xmpp-server=5269
	mdns=5353 llmnr=5355 postgresql=5432 postgres=5432 nrpe=5666 amqps=5671 amqp=5672 x11=6000 redis=6379
	syslog-tls=6514 sane-port=6566 ircd=6667 babel=6696 ircs-u=6697 http-alt=8080 webcache=8080
	puppet=8140 secure-mqtt=8883 bacula-dir=9101 bacula-fd=9102 bacula-sd=9103 git=9418 webmin=10000
	zabbix-agent=10050 zabbix-trapper=10051 amanda=10080 nbd=10809 hkp=11371`).orFile("/etc/services", 16)

// orFile adds the host's list, read on first need, of numbers of the given width.
func (n Names) orFile(path string, width int) Names {
	n.system = sync.OnceValue(func() map[string]uint64 {
		data, _ := os.ReadFile(path) // a host without the file has no further names
		return readNetDB(string(data), width)
	})
	return n
}

// readNetDB reads lines of the form "name number[/protocol] alias...".
func readNetDB(text string, width int) map[string]uint64 {
	numbers := map[string]uint64{}
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		words := strings.Fields(line)
		if len(words) < 2 {
			continue
		}
		digits, _, _ := strings.Cut(words[1], "/")
		number, err := strconv.ParseUint(digits, 10, width)
		if err != nil {
			continue
		}
		words[1] = words[0]
		for _, word := range words[1:] {
			if _, taken := numbers[word]; !taken {
				numbers[word] = number
			}
		}
	}
	return numbers
}
