# A virtual machine with the lab installed. See docs/install.md.
#
#   vagrant up
#   vagrant ssh -c 'sudo qoslab demo'
#
# QOSLAB_BOX names another Debian or Ubuntu box: a URL, a file, or a box that `vagrant box list` shows.

# Canonical serves this VirtualBox box itself, without HashiCorp's registry. It made none after 22.04.
ubuntu = "https://cloud-images.ubuntu.com/jammy/current/jammy-server-cloudimg-amd64-vagrant.box"
box = ENV.fetch("QOSLAB_BOX", "").empty? ? ubuntu : ENV["QOSLAB_BOX"]

Vagrant.configure("2") do |config|
  if box.include?("://") || File.file?(box)
    config.vm.box = "qoslab-#{File.basename(box, '.box')}"
    config.vm.box_url = box.include?("://") ? box : File.expand_path(box)
  else
    config.vm.box = box
  end
  config.vm.hostname = "qoslab"

  # A copy, not a mount: it needs neither NFS nor guest additions, and the two machines keep their own .venv.
  config.vm.synced_folder ".", "/vagrant", type: "rsync", rsync__args: ["--archive"],
    rsync__exclude: [".git/", ".venv/", "build/", "__pycache__/", ".*_cache/"]

  ["virtualbox", "libvirt"].each do |name|
    config.vm.provider name do |provider|
      provider.cpus = 2
      provider.memory = 4096
    end
  end

  # The Python of 22.04 is too old. Ubuntu upgrades a release only once it is up to date and has rebooted.
  if box == ubuntu
    config.vm.provision "shell", reboot: true, env: {"DEBIAN_FRONTEND" => "noninteractive"}, inline: <<~SHELL
      set -eu
      apt-get -qq -o DPkg::Lock::Timeout=300 update
      apt-get -qq -o DPkg::Lock::Timeout=300 dist-upgrade
    SHELL
    config.vm.provision "shell", reboot: true, env: {"DEBIAN_FRONTEND" => "noninteractive"}, inline: <<~SHELL
      if grep -q jammy /etc/os-release; then do-release-upgrade --frontend DistUpgradeViewNonInteractive; fi
    SHELL
  end

  config.vm.provision "shell", privileged: false, inline: <<~SHELL
    set -eu
    sudo bash /vagrant/scripts/setup
    # sudo searches /usr/local/bin, and not the virtual environment.
    sudo ln -sf /vagrant/.venv/bin/qoslab /vagrant/.venv/bin/qosd /usr/local/bin/
    sudo qoslab info fish
  SHELL

  config.vm.post_up_message = "Ready. Run the demo with: vagrant ssh -c 'sudo qoslab demo'"
end
